"""Learning each coordinate's usual motion, from which a problem makes the metric."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import tree
from ..problem import Point

MIX = 0.8
FLOOR = 0.03
# The metric is fixed from this restart on, so that Theorem 1 holds for the rest of the solve.
FREEZE_AFTER = 1000


def blend(usual: PyTree, seen: PyTree, mix: float = MIX, floor: float = FLOOR) -> PyTree:
    """S ← (1 − mix)·S + mix·max(|m|, floor·mean|m|). A block that did not move keeps its S."""
    seen = tree.absolute(seen)
    mean = tree.mean(seen)

    def leaf(old: Array, new: Array) -> Array:
        return jnp.where(mean > 0, (1 - mix) * old + mix * jnp.maximum(new, floor * mean), old)

    return tree.map(leaf, usual, seen)


def learn_motion(motion: Point, anchor: Point, point: Point) -> Point:
    """The usual motion (S, T) after an epoch that led from `anchor` to `point`."""
    moved = tree.sub(point, anchor)
    return Point(blend(motion.x, moved.x), blend(motion.y, moved.y))

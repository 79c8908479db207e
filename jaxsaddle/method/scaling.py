"""Learning each coordinate's usual motion, from which a problem makes the metric."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import tree
from ..problem import AbstractProblem, Point

MIX = 0.8
FLOOR = 0.03
# With units that make the coordinates alike, a lower floor is safe. A second floor gives each
# coordinate this share of the motion that its size would lead one to expect.
SCALED_FLOOR = 0.01
SHARE = 0.1
SWING = 2.0
# The metric is fixed from this restart on, so that Theorem 1 holds for the rest of the solve.
FREEZE_AFTER = 1000


def blend(usual: PyTree, seen: PyTree, mix: float = MIX, floor: float = FLOOR) -> PyTree:
    """S ← (1 − mix)·S + mix·max(|m|, floor·mean|m|). A block that did not move keeps its S."""
    seen = tree.absolute(seen)
    mean = tree.mean(seen)

    def leaf(old: Array, new: Array) -> Array:
        return jnp.where(mean > 0, (1 - mix) * old + mix * jnp.maximum(new, floor * mean), old)

    return tree.map(leaf, usual, seen)


def learn_motion(
    problem: AbstractProblem, motion: Point, anchor: Point, point: Point, swing: Point
) -> Point:
    """The usual motion (S, T) after an epoch that led from `anchor` to `point`.

    `swing` is the epoch's last point less its mean: a coordinate that circles ends near where it
    began, and has moved all the same.
    """
    moved, units = tree.sub(point, anchor), problem.units
    if units is None:
        return Point(blend(motion.x, moved.x), blend(motion.y, moved.y))

    def block(usual: Array, moved: Array, swing: Array, at: Array, unit: Array) -> Array:
        seen, size = (jnp.abs(moved) + SWING * jnp.abs(swing)) / unit, jnp.abs(at) / unit
        total = jnp.sum(size)
        share = SHARE * jnp.sum(seen) / jnp.where(total > 0, total, 1)
        return unit * blend(usual / unit, jnp.maximum(seen, share * size), floor=SCALED_FLOOR)

    return tree.map(block, motion, moved, swing, point, units)

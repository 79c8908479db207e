"""Learning each coordinate's usual motion, from which a problem makes the metric."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util import tree
from ..core.problem import Point

MIX = 0.8
# No coordinate is taken to move less than this part of the mean motion, nor less than this share
# of the motion that its size would lead one to expect.
FLOOR, SHARE = 0.01, 0.1
SWING = 2.0
# The metric is fixed from this restart on, so that Theorem 1 covers all later steps in one norm.
FREEZE_AFTER = 1000


def blend(usual: PyTree, seen: PyTree, mix: float = MIX, floor: float = FLOOR) -> PyTree:
    """S ← (1 − mix)·S + mix·max(|m|, floor·mean|m|). A block that did not move keeps its S."""
    seen = tree.absolute(seen)
    mean = tree.mean(seen)

    def leaf(old: Array, new: Array) -> Array:
        return jnp.where(mean > 0, (1 - mix) * old + mix * jnp.maximum(new, floor * mean), old)

    return tree.map(leaf, usual, seen)


def learn_motion(
    units: Point | None, motion: Point, anchor: Point, point: Point, swing: Point
) -> Point:
    """The usual motion (S, T) after an epoch that led from `anchor` to `point`.

    `swing` is the epoch's last point less its mean: a coordinate that circles ends near where it
    began, and has moved all the same.
    """
    units = tree.full_like(point, 1) if units is None else units
    seen = tree.add_scaled(tree.absolute(tree.sub(point, anchor)), SWING, tree.absolute(swing))

    def block(usual: PyTree, seen: PyTree, size: PyTree) -> PyTree:
        total = tree.total(size)
        share = SHARE * tree.total(seen) / jnp.where(total > 0, total, 1)
        return blend(usual, tree.map(lambda m, s: jnp.maximum(m, share * s), seen, size))

    scaled = (tree.div(v, units) for v in (motion, seen, tree.absolute(point)))
    return tree.mul(units, Point(*map(block, *scaled)))

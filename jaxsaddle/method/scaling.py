"""Learning each coordinate's usual motion, from which a problem makes the metric."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._util import tree
from .._util.inline import where
from ..core.problem import Point

MIX = 0.8
# No coordinate is taken to move less than this part of the mean motion, nor less than this share
# of the motion that its size would lead one to expect.
FLOOR, SHARE = 0.01, 0.1
SWING = 2.0
# A motion of fewer roundings than this is mostly noise. No player moves less, in its units, than
# the other times the rounding unit to this power.
ROUNDING, RATIO_POWER = 1000, 0.3
# Nor by less than this part of the other's motion, if its residual is as large.
FOLLOW = 0.1
# The metric is fixed from this restart on, so that Theorem 1 covers all later steps in one norm.
FREEZE_AFTER = 1000


def blend(usual: PyTree, seen: PyTree, mix: float = MIX, floor: float = FLOOR) -> PyTree:
    """S ← (1 − mix)·S + mix·max(|m|, floor·mean|m|). A block that did not move keeps its S."""
    seen = tree.absolute(seen)
    mean = tree.mean(seen)

    def leaf(old: Array, new: Array) -> Array:
        return where(mean > 0, (1 - mix) * old + mix * jnp.maximum(new, floor * mean), old)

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
        share = SHARE * tree.total(seen) / where(total > 0, total, 1)
        return blend(usual, tree.map(lambda m, s: jnp.maximum(m, share * s), seen, size))

    scaled = (tree.div(v, units) for v in (motion, seen, tree.absolute(point)))
    return tree.mul(units, Point(*map(block, *scaled)))


def balance(
    old: Point,
    new: Point,
    point: Point,
    units: Point,
    ahead: Bool[Array, " 2"],
    slopes: Float[Array, " 2"] | None,
) -> Point:
    """Keep a newly learned motion from starving one player of steps.

    In an epoch that is too short for the opponent to answer, a player moves by several times its
    usual motion, whatever that is. So one that runs `ahead` gains no more than its opponent does.

    A multiplier whose x runs through a curved constraint has the opposite trouble. The bends cut
    every step short, so it moves less in each epoch however large the violation. So a player whose
    residual in its units, given as `slopes`, is as large as the other's has to follow it.
    """
    dtype = tree.dtype(point)
    eps = float(jnp.finfo(dtype).eps)

    def means(old: PyTree, new: PyTree, at: PyTree, unit: PyTree) -> Array:
        weight = tree.map(lambda u: 1 / (u * tree.size(at)), unit)
        parts = old, new, tree.absolute(tree.sub(new, old)), tree.absolute(at)
        return jnp.stack(tree.dots(*((v, weight) for v in parts), dtype=dtype))

    was, now, change, size = jnp.stack(list(map(means, old, new, point, units)), 1)
    # A player that stood still has learnt nothing. If it did not follow the other down, the
    # other's steps would shrink, and with them its motion, without end.
    fall = where(now < was, now / was, 1)
    still = change <= 4 * eps * was
    usual = now * where(still, fall[::-1], 1)
    usual = where(ahead, jnp.minimum(usual, was * jnp.maximum(now / was, 1)[::-1]), usual)
    usual = jnp.maximum(usual, jnp.maximum(ROUNDING * eps * size, eps**2))
    if slopes is not None:
        need = where(slopes > 0, jnp.minimum(slopes / slopes[::-1], 1), 0)
        usual = jnp.maximum(usual, FOLLOW * need * usual[::-1])
    usual = jnp.maximum(usual, usual.max() * eps**RATIO_POWER)
    # It also follows its units down, or its first guess would hold the other back for ever.
    most = where(still, jnp.maximum(usual[::-1], 1), jnp.inf)
    new, limits = (Point(*map(tree.scale, *v)) for v in ((usual / now, new), (most, units)))
    return tree.map(jnp.minimum, new, limits)

"""The error of a point: its residual, relative to the terms that the gradient is made of.

A point passes if each entry of its projected gradient is as small as moving the point by `tol`
of its own size could explain: a componentwise backward error. That does not change when L is
scaled or shifted, when a variable or a constraint changes its unit, or when the solve starts
elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._util import tree
from .._util.inline import clip, where
from ..core.problem import Point
from ..linalg.probes import noise
from ..sets import AbstractSet
from ..sets.metrics import admits_any
from . import big_m, units
from .curvature import Hessian
from .probing import FAR_PART, Centre, Findings, by_player
from .ties import least_move

# Near probes move each coordinate by this many times `tol` of its size.
REACH = 32
# Gradient entries below this many roundings count as zero.
ULPS = 16
# Terms that cancel count for no more than this many times the data that they have to balance.
CANCELLATION = 32
# A block is tiny under the rounding unit to this power.
TINY_POWER = 0.6
# An entry that a set ties to others may have the terms of theirs, up to this many times its own.
LEVELLING = 16


class Terms(NamedTuple):
    """The size of the terms of each entry of the gradient."""

    allowed: Point  # as far as the error may be relative to them
    local: Point  # at the point
    wide: Point  # with all that a move of one unit adds
    energy: Float[Array, ""]  # of a coordinate
    trust: Float[Array, ""]  # the part of them that is allowed
    rough: Bool[Array, ""]  # the gradient jumps nearby, at a kink or because it is mostly rounding
    faint: Bool[Array, " 2"]  # a block is tiny, and its gradient does not answer near probes


def _floor(tol: Float[Array, ""]) -> Float[Array, ""]:
    """The part of a size of which `tol` is `ULPS` roundings."""
    return jnp.minimum(ULPS * jnp.finfo(tol.dtype).eps / tol, 1)


def reach(tol: Float[Array, ""]) -> Float[Array, ""]:
    return clip(REACH * tol, REACH * 4 * jnp.finfo(tol.dtype).eps, FAR_PART)


def sizes(
    sets: Point, point: Point, unit: Point, short: Point, growth: Array, tol: Float[Array, ""]
) -> Point:
    """|z|, and for an entry near zero a small part of what is usual in its block.

    A point that shrinks to zero is resolved down to a rounding of a rounding of what it was. Its
    units may have stayed behind, so they stand for its size only once it is exactly zero. The mean
    is taken in `unit`, and the floor in the `short` units, which differ only at a big M.
    """
    limits, means = jnp.finfo(tol.dtype), [*map(tree.mean, tree.div(tree.absolute(point), unit))]
    now = where(sum(means) > 0, jnp.minimum(sum(means), 1), 1)
    least = jnp.maximum(limits.eps * jnp.expm1(-growth), limits.tiny**0.25)
    least = jnp.maximum(now * least, limits.tiny**0.5)

    def block(space: AbstractSet, v: PyTree, unit: PyTree, mean: Array) -> PyTree:
        size = tree.add_scaled(tree.absolute(v), _floor(tol) * (mean + least), unit)
        return _level(space, size, unit, lambda size, unit: size / unit)

    return Point(*map(block, sets, point, short, means))


def widened(size: PyTree, tol: Float[Array, ""]) -> PyTree:
    """Sizes of which `tol` is no less than the move by which a zero is `untied`."""
    least = _floor(tol) / jnp.finfo(tol.dtype).eps * least_move(tol.dtype)
    return tree.map(lambda v: v + least, size)


def _level(space: AbstractSet, values: PyTree, unit: PyTree, relative: Callable) -> PyTree:
    """Raise the values of coordinates that the set moves as one block to the largest `relative`."""
    if admits_any(space, unit):
        return values
    step = tree.map(lambda v, unit: unit * unit / relative(v, unit), values, unit)
    return tree.map(
        lambda v, t, admitted: v * jnp.fmax(t / admitted, 1), values, step, space.admit(step)
    )


def _capped(space: AbstractSet, unit: PyTree, own: PyTree, shared: PyTree, slope: PyTree) -> PyTree:
    """The levelled terms, cut to a multiple of an entry's `own` and of the block's largest slope.

    The set's normal vector balances those slopes, and is only known as a whole.
    """

    def leaf(own: Array, shared: Array, slope: Array) -> Array:
        capped = clip(LEVELLING * (own + slope), jnp.finfo(own.dtype).eps * shared, shared)
        return where(own > 0, capped, shared)

    return shared if admits_any(space, unit) else tree.map(leaf, own, shared, slope)


def terms(
    hessian: Callable[[Point], Hessian],
    sets: Point,
    centre: Centre,
    found: Findings,
    big: Point,
    vanished: Point,
    seed: Array,
    tol: Float[Array, ""],
) -> Terms:
    """They are how fast the gradient changes nearby, and what rounding can leave in it.

    Beside a kink, or an edge where the gradient is infinite, the change nearby is enormous, so the
    change over a long way bounds it.
    """
    point, slope, limits = centre.point, tree.absolute(centre.gradient), jnp.finfo(tol.dtype)
    change = tree.map(lambda near, far: jnp.fmin(near, REACH * far), found.near, found.far)
    large = tree.map(lambda v: jnp.abs(v) > limits.eps**TINY_POWER, point)
    local = big_m.without(big, tree.add(change, slope))
    energy = units.energy(local, point, centre.units)
    # Beside an edge a unit is as short as the distance to it, though the answer may be far.
    shortest = limits.eps * tree.largest(centre.radius)

    def level(terms: Point, trust: ArrayLike = 1) -> Point:
        slight = limits.eps**2 * trust * energy
        least = lambda radius: jnp.maximum(slight / (radius + shortest), limits.tiny**0.75)
        terms = tree.map(lambda v, radius: jnp.maximum(v, least(radius)), terms, centre.radius)
        blocks = zip(sets, terms, centre.units, strict=True)
        return Point(*(_level(*block, lambda v, unit: v * unit / energy) for block in blocks))

    pairs = [(v, centre.radius) for v in (change, found.near, tree.sub(found.near, change), large)]
    more = [(v, tree.absolute(point)) for v in (change, level(change))]
    summed = by_player(*pairs, *more, (centre.gradient, point))
    total, answer, jump, extent, present, levelled, absorbed = map(jnp.stack, summed)
    faint = (answer == 0) & (extent == 0)

    # A block whose units are on their limit is faint for want of range, not because it is zero.
    cut = jnp.stack([units.is_cut(v, tol.dtype) for v in centre.units])
    hidden = _hidden(hessian, centre, big, faint & jnp.stack(vanished) & ~cut, seed)
    trust = _trust(found, jnp.stack([total, present], 1), present / levelled, absorbed, tol)

    def allow(change: Array, hidden: Array, slope: Array) -> Array:
        rounding = trust * hidden + jnp.minimum(CANCELLATION**2 * trust, 1) * slope
        return trust * change + _floor(tol) * rounding

    own = tree.map(allow, change, hidden, slope)
    blocks = zip(sets, centre.units, own, level(own, trust), level(slope, trust), strict=True)
    allowed = Point(*(_capped(*block) for block in blocks))
    wide = tree.map(lambda a, far, b: a + jnp.fmax(far, b), local, found.far, hidden)
    return Terms(
        allowed, local, wide, energy, trust, found.jumps | (sum(summed[2]) > sum(summed[0])), faint
    )


def _hidden(
    hessian: Callable[[Point], Hessian],
    centre: Centre,
    big: Point,
    lost: Bool[Array, " 2"],
    seed: Array,
) -> Point:
    """Terms that no feasible probe shows, but whose rounding is in the gradient all the same.

    One kind is a constraint that the other player's set already implies. The other is constants
    that cancel, when the answer is zero: a block that is `lost` so is given the size one. Its
    Hessian is taken a little off zero, since at a steep edge it would hold over no length at all.
    """
    off = float(jnp.finfo(tree.dtype(centre.point)).eps) ** 0.5
    hidden = zeros = tree.full_like(centre.point, 0)
    for own, draw in enumerate(big_m.without(big, noise(centre.point, seed * 64 + 31))):
        if tree.size(draw):
            way = tree.map(lambda v, size, k=own: v * (size + lost[k]), draw, centre.size[own])
            block = tree.map(lambda v, k=own: v + off * lost[k], centre.point[own])
            product = hessian(centre.point._replace(**{"xy"[own]: block}))
            change = product(Point(way, zeros.y) if own == 0 else Point(zeros.x, way))
            weights = Point(*(lost[own] | (player != own) for player in (0, 1)))
            change = Point(*map(tree.scale, weights, tree.zero_nonfinite(tree.absolute(change))))
            hidden = tree.add(hidden, change)
    return hidden


def _trust(
    found: Findings,
    total: Float[Array, "2 2"],
    own: Float[Array, " 2"],
    absorbed: Float[Array, " 2"],
    tol: Array,
) -> Float[Array, ""]:
    """The part of the terms, of this `total` in x and in y, that the error may be relative to.

    Huge multipliers that cancel, or a point on its way to infinity, would make any residual look
    small. So each player's terms are held against what is left when one player is at its origin,
    and against the opponent's curvature and what its set has `absorbed`: ⟨∇L, z⟩ over its block.
    Where nothing is left, or L is undefined there, nothing is hidden.

    Terms are weighed by the radius and, since units grow with such multipliers, by |z| too. That
    says nothing if all that is left belongs to coordinates that are zero, to within `tol`.

    Where a set levels the terms, the part `own` of them was there before. The rest is held against
    the data too, down to its rounding.
    """
    own_origin = jnp.stack([found.data[0, 0], found.data[1, 1]])
    opponent = jnp.abs(absorbed)[:, None] + tree.zero_nonfinite(own_origin)
    data = where(jnp.isnan(found.data), 0, found.data).sum(0) + opponent[::-1]
    exposed = (found.data[..., :1] == 0).any(0) | (total == 0) | (data <= tol * data[:, :1])
    part = CANCELLATION * data / total
    share = jnp.stack([jnp.ones_like(own), own], 1)
    part = where(exposed, 1, jnp.minimum(part, jnp.fmax(share * part, _floor(tol))))
    return jnp.min(where(jnp.isfinite(data + total), part, 0), initial=1)

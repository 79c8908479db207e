"""Slopes so steep that they only say "keep to your bound", as 1e30 does in a mask or a limit.

Their size has no bearing on the answer. If it counted among the terms of L, the units and floors
of all other coordinates would grow with it, until any point passed.

A coordinate's load is its slope times its unit. Masks mark the big ones, and are `False` for a
leaf that can have none.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._util import tree
from .._util.inline import where
from ..core.problem import Point
from ..sets import AbstractSet, Free
from ..sets.bounds import bounds, slopes
from .units import longest

# A big M outweighs the rest by the rounding unit to minus this power.
POWER = 0.75
INFINITE_POWER = 0.9


def infinite(dtype: jnp.dtype) -> float:
    """Larger numbers stand for infinity, as `finfo.max` does. Their multiples would overflow."""
    return float(jnp.finfo(dtype).max) ** INFINITE_POWER


def distances(sets: Point, point: Point, gradient: Point) -> Point:
    """How far each coordinate is from the bound that its slope drives it to."""

    def player(space: AbstractSet, v: PyTree, gradient: PyTree, sign: int) -> PyTree:
        leaf = lambda v, g, lower, upper: where(sign * g > 0, upper - v, v - lower)
        return tree.map(leaf, v, gradient, *bounds(space, v))

    return Point(*map(player, sets, point, gradient, (-1, 1)))


def to_kinks(sets: Point, point: Point, gradient: Point, distance: Point) -> Point:
    """The `distance`, or that to zero where a term's slope is the steeper."""

    def player(space: AbstractSet, v: PyTree, gradient: PyTree, distance: PyTree) -> PyTree:
        if not space.has_term:
            return distance
        leaf = lambda v, g, way, slope: where(slope > jnp.abs(g), jnp.abs(v), way)
        return tree.map(leaf, v, gradient, distance, slopes(space, v))

    return Point(*map(player, sets, point, gradient, distance))


def _is_big(slope: Array, unit: Array, way: Array, usual: Array) -> Array:
    """Its load dwarfs the `usual` one, and what curvature takes off on a `way` of so many units.

    The rest might instead be the rounding of ordinary numbers. So it has to dwarf one as well.
    """
    slope = float(jnp.finfo(slope.dtype).eps) ** POWER * jnp.abs(slope)
    return (slope * unit > usual * jnp.maximum(way, 1)) & (slope * jnp.maximum(unit, 1) > 1)


def _is_unbounded(space: AbstractSet, v: PyTree) -> bool:
    return isinstance(space, Free) or not tree.size(v)


def find(sets: Point, point: Point, gradient: Point, units: Point, energy: Array) -> Point:
    """The masks, given the `energy` that is the usual load."""

    def player(space: AbstractSet, gradient: PyTree, units: PyTree, distance: PyTree) -> PyTree:
        if _is_unbounded(space, units):
            return tree.map(lambda _: False, units)
        return tree.map(lambda g, u, d: _is_big(g, u, d / u, energy), gradient, units, distance)

    return Point(*map(player, sets, gradient, units, distances(sets, point, gradient)))


def find_first(
    sets: Point, data: Point, units: Point, distance: Point, response: Point, own: Point
) -> tuple[Point, Float[Array, ""]]:
    """The masks, and the most by which a load dwarfs the rest, in `units` that only scale H.

    Those leave one factor open for each player. So a player goes by its own other loads, or else
    by how far the opponent's curvature lets that one move. `own` is the part of the `response` to
    the units that is a player's own.
    """
    zero = jnp.zeros((), tree.dtype(units))
    ways = tree.mul(distance, own)
    modest = lambda g, u, way: where(_is_big(g, u, way, zero), 0, g * u)
    most = [zero + tree.largest(v) for v in tree.map(modest, data, units, ways)]
    masks, excess = [], zero
    for k, space in enumerate(sets):
        if _is_unbounded(space, units[k]):
            masks.append(tree.map(lambda _: False, units[k]))
            continue
        pairs = ((v[1 - k], units[1 - k]) for v in (own, response))
        mine, whole = tree.dots(*pairs, dtype=zero.dtype)
        usual = where(most[k] > 0, most[k], most[1 - k] * whole / mine)
        usual = where(usual > 0, usual, jnp.inf)
        is_big = lambda g, u, way, usual=usual: _is_big(g, u, way / usual, usual)
        masks.append(tree.map(is_big, data[k], units[k], ways[k]))
        loads = tree.map(lambda big, g, u: where(big, g * u, 0), masks[k], data[k], units[k])
        excess = jnp.maximum(excess, tree.largest(loads) / usual)
    return Point(*masks), excess


def unless(masks: Point, values: Point, instead: Point) -> Point:
    """The `values`, but for the entries that are big."""
    leaf = lambda big, v, w: v if big is False else where(big, w, v)
    return tree.map(leaf, masks, values, instead)


def without(masks: Point, values: Point) -> Point:
    return unless(masks, values, tree.full_like(values, 0))


def shortened(masks: Point, units: Point, gradient: Point, energy: Float[Array, ""]) -> Point:
    """Units in which the big loads are the `energy`, as far as their range allows."""
    least = 4 / longest(energy.dtype)
    return unless(masks, units, tree.map(lambda g: jnp.maximum(energy / abs(g), least), gradient))

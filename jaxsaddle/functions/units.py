"""A unit for each coordinate, in which all have a like share of L.

With d the size of the terms of the gradient and H the Hessian, the units u solve

    u·(d + ‖H·u‖) = E   for each row, with one energy E.

This is Sinkhorn and Knopp's scaling of H bordered by d, from products alone. H by itself has many
scalings, whose units may differ by any factor.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._util import tree
from .._util.inline import clip, where
from ..core.problem import Point
from ..sets import AbstractSet, Free
from ..sets.bounds import widths
from ..sets.metrics import admits_any

# One sweep changes a unit by this factor at most.
LARGEST_CHANGE = 1e3
# A row that nothing holds in place may miss the energy by this factor.
SLACK = 30
# A unit is at most this many times as long as its coordinate can move. A row of mere rounding would
# ask for any length.
WIDEST = 30


def longest(dtype: jnp.dtype) -> float:
    """The longest unit, and one over the shortest. The square of a longer one might overflow."""
    return jnp.finfo(dtype).max ** 0.45


def is_cut(units: PyTree, dtype: jnp.dtype) -> Bool[Array, ""]:
    """Whether some are as short as they may be, and so perhaps far too long."""
    return tree.largest(tree.map(jnp.reciprocal, units)) >= longest(dtype) / 2


def energy(terms: Point, point: Point, units: Point) -> Float[Array, ""]:
    """The mean of |z|·`terms`; or that of `units`·`terms`, if the first is lost in its rounding.

    So it is at a start where one player is zero and the other has no slope.
    """
    own, usual = tree.dots((terms, tree.absolute(point)), (terms, units))
    counts = own > jnp.finfo(own.dtype).eps * tree.zero_nonfinite(usual)
    return where(counts, own, where(usual > 0, usual, 1)) / tree.size(point)


def sweep(sets: Point, units: Point, local: Point, wide: Point, energy: Float[Array, ""]) -> Point:
    """Go halfway, geometrically, to the units in which the `wide` terms all have this `energy`.

    Rows whose `local` terms are slight may have no such scaling, and would drift for ever.
    So they are left alone unless they are far out.
    """
    limit = longest(energy.dtype)

    def leaf(unit: Array, local: Array, wide: Array) -> Array:
        miss = energy / (unit * wide)
        excess = where(SLACK * local < wide, miss / clip(miss, 1 / SLACK, SLACK), miss)
        change = clip(jnp.sqrt(excess), 1 / LARGEST_CHANGE, LARGEST_CHANGE)
        known = (miss > 0) & (miss < jnp.inf)
        return clip(where(known, unit * change, unit), 1 / limit, limit)

    return Point(*map(fitted, sets, tree.map(leaf, units, local, wide), wide))


def follow(units: Point, point: Point, size: Point, terms: Point, energy: Array) -> Point:
    """A coordinate that had no `terms`, such as a slack in a set, goes by its size."""

    def leaf(unit: Array, z: Array, size: Array, terms: Array) -> Array:
        idle = terms * (size + unit) <= jnp.finfo(z.dtype).eps ** 1.5 * energy
        return where(idle, jnp.maximum(unit, jnp.abs(z)), unit)

    return tree.map(leaf, units, point, size, terms)


def admitted(space: AbstractSet, units: PyTree, terms: PyTree) -> PyTree:
    """Units whose squares are a metric in which the set can project.

    A coordinate without `terms` has no unit of its own, and takes that of its block.
    """
    if admits_any(space, units):
        return units
    own = tree.map(lambda u, d: where(d > 0, u * u, 0), units, terms)
    above = 2 * tree.largest(own)
    squares = space.admit(tree.map(lambda v: where(v > 0, v, above), own))
    return tree.map(lambda u, v: where((v > 0) & (v < above), jnp.sqrt(v), u), units, squares)


def fitted(space: AbstractSet, units: PyTree, terms: PyTree) -> PyTree:
    if not isinstance(space, Free):
        fit = lambda unit, width: where(width > 0, jnp.minimum(unit, WIDEST * width), unit)
        units = tree.map(fit, units, widths(space, units))
    return admitted(space, units, terms)

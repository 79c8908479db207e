"""A unit for each coordinate, in which all have a like share of L.

With d the size of the terms of the gradient and H the Hessian, the units u solve

    u·(d + ‖H·u‖) = E   for each row, with one energy E.

This is Sinkhorn and Knopp's scaling of H bordered by d, from products alone. It starts at u = 1/d,
so it follows exactly any change of the units of L, of a variable or of a constraint.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._util import tree
from ..core.problem import Point
from ..linalg.probes import noise
from ..sets import AbstractSet

SWEEPS, PROBES = 5, 2
PRODUCTS = (1 + SWEEPS) * PROBES
# One sweep changes a unit by this factor at most.
LARGEST_CHANGE = 1e3
# A row that nothing holds in place may miss the energy by this factor.
SLACK = 30


def energy(terms: Point, point: Point, units: Point) -> Float[Array, ""]:
    """The mean of |z|·`terms`; where that is zero, of `units`·`terms`."""
    own, usual = tree.dots((terms, tree.absolute(point)), (terms, units))
    return jnp.where(own > 0, own, jnp.where(usual > 0, usual, 1)) / tree.size(point)


def sweep(units: Point, local: Point, wide: Point, energy: Float[Array, ""]) -> Point:
    """Go halfway, geometrically, to the units in which the `wide` terms all have this `energy`.

    Rows whose `local` terms are slight may have no such scaling, and would drift for ever.
    So they are left alone unless they are far out.
    """
    limit, most = jnp.finfo(energy.dtype).max ** 0.45, math.log(LARGEST_CHANGE)

    def leaf(unit: Array, local: Array, wide: Array) -> Array:
        miss = jnp.log(energy / (unit * wide))
        slack = jnp.where(SLACK * local < wide, math.log(SLACK), 0).astype(miss.dtype)
        change = jnp.clip((miss - jnp.clip(miss, -slack, slack)) / 2, -most, most)
        return jnp.clip(unit * jnp.exp(jnp.where(jnp.isfinite(miss), change, 0)), 1 / limit, limit)

    return tree.map(leaf, units, local, wide)


def admitted(space: AbstractSet, units: PyTree) -> PyTree:
    """Units whose squares are a metric in which the set can project."""
    return tree.map(jnp.sqrt, space.admit(tree.mul(units, units)))


def equilibrate(
    hessian: Callable[[Point], Point],
    point: Point,
    gradient: Point,
    old: Point,
    anew: Bool[Array, ""],
) -> Point:
    """The units at `point` if they are wanted `anew`; else `old`, without any product."""
    size, zeros = tree.absolute(point), tree.full_like(point, 0)

    def improve(number: Int[Array, ""], carry: tuple[Point, Point]) -> tuple[Point, Point]:
        """Round 0 finds d. A unit that nothing has fixed yet is zero."""
        (units, data), first = carry, number == 0

        def add(index: Array, total: Point) -> Point:
            change = hessian(tree.mul(units, noise(point, number * PROBES + index)))
            return tree.add_scaled(total, 1 / PROBES, tree.zero_nonfinite(tree.absolute(change)))

        response = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), add, zeros)
        data = tree.where(first, tree.add(data, response), data)
        # All units grow by the factor at which H·u balances d.
        factor = jnp.where(first, 1, _geometric_mean(tree.div(data, response)))
        terms = tree.where(first, data, tree.add_scaled(data, factor, response))
        level = jnp.where(first, 1, factor * _geometric_mean(tree.mul(units, terms)))

        def leaf(unit: Array, terms: Array) -> Array:
            alone = jnp.where(terms > 0, level / terms, jnp.where(first, 0, factor * unit))
            return jnp.where(first | (unit == 0), alone, jnp.sqrt(factor * unit) * jnp.sqrt(alone))

        return tree.map(leaf, units, terms), data

    start = tree.where(anew, size, old), tree.zero_nonfinite(tree.absolute(gradient))
    rounds = jnp.where(anew, jnp.int32(1 + SWEEPS), 0)
    units = jax.lax.fori_loop(jnp.int32(0), rounds, improve, start)[0]
    limit = jnp.finfo(tree.dtype(point)).max ** 0.45
    # Nothing is known of a coordinate that L does not depend on here.
    guess = lambda unit, size: jnp.where(
        unit > 0, jnp.clip(unit, 1 / limit, limit), size + (size == 0)
    )
    return tree.map(guess, units, size)


def _geometric_mean(values: Point) -> Float[Array, ""]:
    """Of the positive finite entries. Unlike a sum, one that is mere rounding cannot rule it."""
    logs = tree.map(jnp.log, values)
    counted = tree.map(lambda v: jnp.isfinite(v).astype(v.dtype), logs)
    total, count = tree.dots((tree.zero_nonfinite(logs), counted), (counted, counted))
    return jnp.exp(total / jnp.maximum(count, 1))

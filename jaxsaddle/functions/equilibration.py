"""The first `units` of a solve, which have no earlier ones to go by.

Entries of d may be rounding noise, or those of idle constraints, and sweeps that start from such
entries do not recover. So these sweeps scale H, and d only holds down the units in which it is far
above its usual size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._backend.kernel import stored
from .._util import tree
from .._util.inline import clip, where
from ..core.problem import Point
from ..linalg.probes import noise
from ..sets import AbstractSet
from ..sets.bounds import slopes
from ..sets.metrics import admits_any
from . import big_m
from .probing import Evaluate
from .trial import Guess, tried
from .units import admitted, fitted, longest

SWEEPS, LAST_SWEEPS = 14, 4
PRODUCTS = 2 * (1 + SWEEPS)
# An entry of d counts from this many times its usual size; it is noise under the largest times the
# rounding unit to this power.
SPREAD, NOISE_POWER = 8, 0.75


class First(NamedTuple):
    units: Point
    energy: Float[Array, ""]
    horizon: Float[Array, ""]  # how far out the answer might be if a big M were not idle


def equilibrate(
    hessian: Callable[[Point], Point],
    sets: Point,
    point: Point,
    gradient: Point,
    evaluate: Evaluate | None = None,
) -> First:
    """The units at `point`. With `evaluate` they are tried out."""
    gradient, limit = tree.zero_nonfinite(gradient), longest(tree.dtype(point))
    slope = Point(*map(_slope, sets, point, gradient))
    units, terms, response, own = _sinkhorn(hessian, sets, point, slope)
    distance = big_m.distances(sets, point, gradient)
    unblocked = tree.map(lambda g, way: where(way > 0, abs(g), 0), gradient, distance)
    distance = big_m.to_kinks(sets, point, gradient, distance)
    big, excess = big_m.find_first(sets, tree.add(terms, slope), units, distance, response, own)
    data = tree.add(terms, big_m.without(big, slope))
    pull = tree.add(terms, big_m.without(big, unblocked))
    # x has to reach as far as a violated row asks, however short that has made the row's unit.
    # The same for y would risk multipliers that are too large, and those never come back.
    reach = tree.zero_nonfinite(tree.div(tree.scale(LAST_SWEEPS, pull.y), response.y))
    pull = Point(tree.mul(pull.x, units.x), reach)
    players = zip(units, data, pull, response, own, strict=True)
    scale, levels = _scales(*jnp.stack([_load(*v, tree.dtype(point)) for v in players], 1))
    level, terms = levels.max(), tree.add(response, data)

    def leaf(unit: Array, response: Array, data: Array, z: Array) -> Array:
        """Without curvature a coordinate goes by its slope, and without that by its size."""
        return where(response > 0, unit, where(data > 0, level / data, jnp.abs(z) + (z == 0)))

    wanted = tree.map(leaf, Point(*map(tree.scale, scale, units)), response, data, point)
    # A big M takes its coordinate to the bound at once. The shortest units would give it no step.
    reaching = lambda unit, way, d: jnp.minimum(unit, way + level / d + limit**-0.5)
    wanted = big_m.unless(big, wanted, tree.map(reaching, wanted, distance, slope))
    first = Point(*map(fitted, sets, tree.map(lambda u: clip(u, 1 / limit, limit), wanted), terms))
    horizon = excess * tree.largest(first)
    if evaluate is None:
        return First(first, level, horizon)

    def root(scaled: Array, wanted: Array, response: Array, data: Array) -> Array:
        idle = wanted / jnp.sqrt(jnp.fmin(level, limit**2))
        return where(response > 0, scaled, where(data > 0, jnp.inf, idle))

    factors = scale * jax.lax.rsqrt(levels)  # A level may have overflowed.
    scaled = Point(*map(tree.scale, where(factors > 0, factors, 1), units))
    guess = Guess(first, level, tree.map(root, scaled, wanted, response, data), data)
    first = Point(*map(admitted, sets, tried(evaluate, sets, point, gradient, guess), terms))
    return First(first, level, horizon)


def _sinkhorn(
    hessian: Callable[[Point], Point], sets: Point, point: Point, slope: Point
) -> tuple[Point, Point, Point, Point]:
    """Units that scale H; the terms H·|z|; H times those units, and a player's own part of that."""
    size, zeros, dtype = tree.absolute(point), tree.full_like(point, 0), tree.dtype(point)
    both = all(map(tree.size, point))

    def improve(number: Int[Array, ""], carry: tuple) -> tuple:
        """Round 0 finds the terms H·|z|. Each of the two probes moves one player."""
        units, terms, first = carry[0], carry[1], number == 0

        def add(player: Array, sums: tuple[Point, Point]) -> tuple[Point, Point]:
            moves = Point(*((player == k) | (not both) for k in (0, 1)))
            draw = tree.map(lambda v: jnp.sign(v) + v / 4, noise(point, 2 * number + player))
            way = Point(*map(tree.scale, moves, tree.mul(tree.where(first, size, units), draw)))
            # A row of infinite curvature, as of |u|^1.5 at zero, keeps its unit.
            seen = lambda h, unit: where(jnp.isfinite(h), jnp.abs(h), where(first, 0, 0.5 / unit))
            change = tree.scale(1 if both else 0.5, tree.map(seen, hessian(stored(way)), units))
            own = Point(*map(tree.scale, moves, change))
            return tree.add(sums, (change, own))

        response, own = jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), add, (zeros, zeros))
        terms, weight = tree.where(first, response, terms), (number > 1).astype(dtype)
        players = zip(sets, units, tree.add(terms, slope), response, strict=True)
        border = Point(*(_border(*v, weight) for v in players))
        halfway = lambda u, r, d: where(first | (r == 0), u, jnp.sqrt(u) / jnp.sqrt(r + d))
        units = Point(*map(admitted, sets, tree.map(halfway, units, response, border), response))
        # One probe may miss a row by chance, so the last few count together.
        kept = (number > SWEEPS - LAST_SWEEPS + 1).astype(dtype)
        response, own = tree.add_scaled((response, own), kept, carry[2:])
        return units, terms, response, own

    start = tree.full_like(point, 1), zeros, zeros, zeros
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(1 + SWEEPS), improve, start)


def _scales(load: Float[Array, " 2"], share: Float[Array, " 2"]) -> tuple[Array, Array]:
    """The factors for the units of x and of y, which H leaves open, and the energies they give."""
    # A player's load is answered by itself and by the other, as they share in its curvature.
    scale = jnp.maximum(load * share, (load * (1 - share))[::-1])
    scale = jnp.maximum(scale, (scale * share * (1 - share))[::-1])
    # If the other has no load, the share says only how the sweeps have drifted.
    scale = where((load[::-1] == 0) & (load * share > 0), load / share, scale)
    scale = where(scale > 0, scale, where(scale.max() > 0, scale.max(), 1))
    return scale, scale * jnp.maximum(load, scale * share + scale[::-1] * (1 - share))


def _border(
    space: AbstractSet, units: PyTree, data: PyTree, response: PyTree, weight: Array
) -> PyTree:
    """A player's d, over `SPREAD` times its usual size in the `units`.

    Coordinates that share a unit count alike. No sweep could bring one of them nearer to the rest,
    so it would shorten that unit for ever.
    """
    if not admits_any(space, units):
        data = tree.zero_nonfinite(tree.div(units, space.admit(tree.div(units, data))))
    scaled = tree.map(lambda u, d, r: where(r > 0, u * d, 0), units, data, response)
    least = jnp.finfo(weight.dtype).eps ** NOISE_POWER * tree.largest(scaled)
    counted = tree.map(lambda v: (v > least).astype(v.dtype), scaled)
    logs = tree.zero_nonfinite(tree.map(jnp.log, scaled))
    logarithm, count = tree.dots((logs, counted), (counted, counted), dtype=weight.dtype)
    return tree.scale(where(count > 0, weight * jnp.exp(-logarithm / count) / SPREAD, 0), data)


def _load(
    units: PyTree, data: PyTree, pull: PyTree, response: PyTree, own: PyTree, dtype: jnp.dtype
) -> Float[Array, " 2"]:
    """The size of a player's d in its `units`, and the share of its curvature that is its own.

    The size is a root mean square of the scaled `pull`, or else a geometric mean of all of d.
    """
    curved = tree.map(jnp.sign, response)
    pull, data = tree.mul(pull, curved), tree.mul(tree.mul(data, curved), units)
    counted, logs = tree.map(jnp.sign, data), tree.zero_nonfinite(tree.map(jnp.log, data))
    pairs = (pull, pull), (curved, curved), (logs, counted), (counted, counted)
    squares, rows, logarithm, count, mine, whole = tree.dots(
        *pairs, (own, units), (response, units), dtype=dtype
    )
    usual = where(count > 0, jnp.exp(logarithm / count), 0)
    load = jnp.maximum(jnp.sqrt(squares / jnp.maximum(rows, 1)), usual)
    return jnp.stack([load, where(whole > 0, mine / whole, 1)])


def _slope(space: AbstractSet, v: PyTree, gradient: PyTree) -> PyTree:
    """The size of a player's gradient and of its term's, which may be the whole objective."""
    size = tree.absolute(gradient)
    return tree.add(size, slopes(space, v)) if space.has_term else size

"""An order of the coordinates in which the Hessian of a chain or a grid is a band.

A signal, a trajectory or a picture is an array, and L mostly ties each entry to its neighbours. So
an entry lies as far along the chain as it does along the longest axis of its array. An entry of y
may be stored in any order, and lies amid the entries of x that it is tied to. The few coordinates
that are tied to the whole chain, such as an intercept or the multiplier of a sum, form a border.
All this is a guess, which `Band.fit` checks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._util import tree
from ..._util.inline import where
from ...core.problem import Point
from ...linalg.banded import Band, Linear, Vector
from ...linalg.probes import noise

# A block spans this many slices of the longest axis, and this many entries at least.
SLICES, USUAL_WIDTH = 2.25, 48
# If that is wider than this, or its width times all entries is more than this, only a chain is
# looked for. Its blocks may be narrower than usual, down to this, for up to this many entries.
MOST_WIDTH, ROOM, LEAST_WIDTH, MOST_ENTRIES = 512, 2**22, 16, 2**20
# A border has at most this many coordinates. Their ties spread over this part of the chain or more.
MOST_BORDER, SPREAD = 12, 1 / 16
PROBES, HANDFUL, LEAST_SPAN = 32, 16, 3


def width(point: Point) -> int | None:
    """That of a block, or `None` if a band would take too much memory."""
    size = tree.size(point)
    length = max([1, *(n for v in jax.tree.leaves(point.x) for n in v.shape)])
    wanted = max(round(SLICES * size / length), USUAL_WIDTH)
    if wanted <= min(MOST_WIDTH, ROOM // size):
        return wanted
    return min(max(ROOM // size, LEAST_WIDTH), USUAL_WIDTH) if size <= MOST_ENTRIES else None


def worthwhile(width: int) -> int:
    """The first-order steps that take about as long as a few Newton steps with such a band."""
    return width * (20 + width // 8)


def _positions(arrays: PyTree, dtype: jnp.dtype) -> Vector:
    """From 0 to 1 in each array, with its longest axis taken first."""

    def leaf(v: Array) -> Array:
        axis = int(np.argmax(v.shape or 1))
        shape = jnp.moveaxis(jnp.atleast_1d(v), axis, 0).shape
        along = (jnp.arange(v.size, dtype=dtype).reshape(shape) + 0.5) / max(v.size, 1)
        return jnp.moveaxis(along, 0, axis).ravel()

    return jnp.concatenate([leaf(v) for v in jax.tree.leaves(arrays)])


def _outliers(values: Vector, least: float) -> Bool[Array, " n"]:
    """The few that exceed `least` and all the others."""
    return values > jnp.maximum(jax.lax.top_k(values, MOST_BORDER + 1)[0][-1], least)


def _full_rows(H: Linear, like: Vector) -> Bool[Array, " n"]:
    """Those that answer to nearly any handful of coordinates."""
    least = 3**0.5 * (1 - 2 * HANDFUL / like.size)

    def add(index: Array, count: Vector) -> Vector:
        draw = noise(like, index)
        return count + (jnp.abs(H(where(draw > least, draw, 0))) > 0)

    count = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), add, jnp.zeros_like(like))
    return _outliers(count, 0.9 * PROBES)


def survey(
    H: Linear, point: Point, is_x: Array, width: int
) -> tuple[Band, Bool[Array, ""], Int[Array, ""]]:
    """The band of the Jacobian H of the flattened `point`, whether it holds, and the products."""
    guess = _positions(point, tree.dtype(point))
    full = _full_rows(H, guess)

    def locate(number: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        """The mean offset of a row's entries, and its spread, by their squares: first among x."""
        position = carry[0]

        def add(index: Array, sums: Array) -> Array:
            draw = where((is_x | (number > 0)) & ~full, jnp.sign(noise(guess, index)), 0)
            plain, weighed = tree.zero_nonfinite(jax.lax.map(H, jnp.stack([draw, draw * position])))
            offset = weighed - position * plain
            return sums + jnp.stack([plain**2, plain * offset, offset**2])

        zeros = jnp.zeros((3, guess.size), guess.dtype)
        sums = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), add, zeros)
        mean, square = sums[1:] / where(sums[0] > 0, sums[0], 1)
        moves = (number == 0) & ~is_x & (square - mean**2 <= SPREAD**2)
        return where(moves, position + mean, position), square

    position, square = jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), locate, (guess, guess))
    border = _outliers(where(full, jnp.inf, square), SPREAD**2)
    order = jnp.argsort(position).astype(jnp.int32)
    band = Band(order, jnp.argsort(order).astype(jnp.int32), border, jnp.int32(LEAST_SPAN), width)
    band, holds, products = band.fit(H, guess)
    return band, holds, products + 5 * PROBES

"""A matrix that is block tridiagonal in some order, read from its products and factored.

Columns three blocks apart share no row, so 3w products give all blocks of width w (Curtis, Powell
and Reid, 1974). JAX has no banded LU, so LAPACK's dense one takes two block rows at a time. That
is partial pivoting over the whole band.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .._backend.decompositions import triangular_inverse
from .._util.inline import where
from .factor.dense import product
from .probes import noise

Vector = Float[Array, " n"]
Linear = Callable[[Vector], Vector]

# Entries outside the band count as zero under the rounding unit to this power, relatively.
LEAK_POWER = 0.6
# `Band.holds` tries every block as one of this many classes.
CLASSES = 4


class Band(NamedTuple):
    """Where a matrix is expected to have entries."""

    order: Int[Array, " n"]  # the coordinate at each place
    place: Int[Array, " n"]  # of each coordinate
    border: Bool[Array, " n"]  # the coordinates that are left out, with their rows and columns
    width: int  # of a block

    def holds(self, matrix: Linear, like: Vector) -> Bool[Array, ""]:
        """Whether rows do not answer to the columns two blocks away, nor six, and so on."""
        draw, block = noise(like, jnp.int32(0)), self.place // self.width

        def response(number: Array) -> Array:
            distance = (block - number) % CLASSES
            found = jnp.abs(matrix(where((distance == 0) & ~self.border, draw, 0)))
            return jnp.stack(
                [where((distance == k) & ~self.border, found, 0).max() for k in (0, 2)]
            )

        inside, outside = jax.lax.map(response, jnp.arange(CLASSES, dtype=block.dtype)).max(0)
        return outside <= jnp.finfo(like.dtype).eps ** LEAK_POWER * inside

    def inverse(self, matrix: Linear, like: Vector) -> Linear:
        """That of the matrix within the band, and the identity on the border."""
        n, w = like.size, self.width
        blocks = -(-n // w)
        padding = (blocks + 1) * w - n

        def columns(colour: Array) -> Array:
            own = self.place % (3 * w) == colour
            found = where(self.border, own, matrix((own & ~self.border).astype(like.dtype)))
            # Ones fill the diagonal of the last block, and a block of zeros follows it.
            places = jnp.arange(n, n + padding)
            return jnp.append(
                found[self.order], (places % (3 * w) == colour) & (places < blocks * w)
            )

        factors = _factor(jax.lax.map(columns, jnp.arange(3 * w, dtype=self.place.dtype)), w)
        spread = lambda r: jnp.pad(r[self.order], (0, padding)).reshape(blocks + 1, w)
        return lambda r: _solve(factors, spread(r)).ravel()[self.place]


class _Elimination(NamedTuple):
    """Row operations on two block rows that clear a block column of the second."""

    permutation: Int[Array, " 2*w"]
    inverse: Float[Array, "w w"]  # of L in the rows that are chosen
    below: Float[Array, "w w"]  # L in the rest

    def apply(self, rows: Array) -> tuple[Array, Array]:
        chosen, rest = jnp.split(rows[self.permutation], 2)
        chosen = product(self.inverse, chosen)
        return chosen, rest - product(self.below, chosen)


class _Factors(NamedTuple):
    """They have a leading axis of blocks."""

    elimination: _Elimination
    pivots: Float[Array, "w w"]  # U on the diagonal, in the upper triangle
    right: Float[Array, "w 2*w"]  # U in the next two block columns


def _factor(coloured: Float[Array, "3*w rows"], w: int) -> _Factors:
    """Row c of `coloured` is the sum of the columns c, c + 3w, c + 6w and so on."""

    def block_row(k: Array) -> Float[Array, "w 3*w"]:
        corners = (((k + j) % 3 * w, k * w) for j in (-1, 0, 1))
        return jnp.vstack([jax.lax.dynamic_slice(coloured, at, (w, w)) for at in corners]).T

    def eliminate(left: Float[Array, "w 2*w"], k: Array) -> tuple[Array, _Factors]:
        panel = jnp.vstack([jnp.pad(left, ((0, 0), (0, w))), block_row(k)])
        lu, _, permutation = jax.lax.linalg.lu(panel[:, :w])
        lower = jnp.tril(lu[:w], -1) + jnp.eye(w, dtype=lu.dtype)
        elimination = _Elimination(permutation, triangular_inverse(lower), lu[w:])
        right, left = elimination.apply(panel[:, w:])
        return left, _Factors(elimination, lu[:w], right)

    numbers = jnp.arange(coloured.shape[1] // w, dtype=jnp.int32)
    return jax.lax.scan(eliminate, block_row(numbers[0])[:, w:], numbers[1:])[1]


def _solve(factors: _Factors, r: Float[Array, "blocks+1 w"]) -> Float[Array, "blocks w"]:
    def down(left: Array, parts: tuple[_Elimination, Array]) -> tuple[Array, Array]:
        return parts[0].apply(jnp.append(left, parts[1]))[::-1]

    def up(known: Array, parts: tuple[_Factors, Array]) -> tuple[Array, Array]:
        (_, pivots, right), side = parts
        found = solve_triangular(pivots, side - product(right, known))
        return jnp.append(found, known[: found.size]), found

    sides = jax.lax.scan(down, r[0], (factors.elimination, r[1:]))[1]
    return jax.lax.scan(up, jnp.zeros_like(r[:2]).ravel(), (factors, sides), reverse=True)[1]

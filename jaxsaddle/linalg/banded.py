"""A matrix that is block tridiagonal in some order, read from its products and factored.

Columns three blocks apart share no row, so 3s products give all blocks of span s (Curtis, Powell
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
TRIALS = 8


class Band(NamedTuple):
    """Where a matrix is expected to have entries."""

    order: Int[Array, " n"]  # the coordinate at each place
    place: Int[Array, " n"]  # of each coordinate
    border: Bool[Array, " n"]  # the coordinates that are left out, with their rows and columns
    span: Int[Array, ""]  # of the blocks in which the matrix is tridiagonal
    width: int  # of the blocks that are factored: the span, or at least twice that

    def _holds(self, matrix: Linear, like: Vector) -> Bool[Array, ""]:
        """Whether rows answer only to their own block and the two beside it, in random trials.

        A few entries outside the band may escape it. They are a change of low rank.
        """
        block, draw = 1 + self.place // self.span, noise(like, jnp.int32(0))

        def trial(number: Array) -> Float[Array, " 2"]:
            moved = noise(like, 1 + number) > 1  # One block in five.
            near = moved[block - 1] | moved[block] | moved[block + 1]
            response = jnp.abs(matrix(where(moved[block] & ~self.border, draw, 0)))
            return jnp.stack([where(v & ~self.border, response, 0).max() for v in (near, ~near)])

        inside, outside = jax.lax.map(trial, jnp.arange(TRIALS, dtype=jnp.int32)).max(0)
        return outside <= jnp.finfo(like.dtype).eps ** LEAK_POWER * inside

    def fit(self, matrix: Linear, like: Vector) -> tuple["Band", Bool[Array, ""], Int[Array, ""]]:
        """Widen the span until it holds the matrix. Also say whether it does, and the products."""

        def widen(carry: tuple) -> tuple:
            span, _, products = carry
            span = where(products == 0, span, where(4 * span > self.width, self.width, 2 * span))
            return span, self._replace(span=span)._holds(matrix, like), products + TRIALS

        narrow = lambda carry: ~carry[1] & ((carry[0] < self.width) | (carry[2] == 0))
        start = self.span, jnp.array(False), jnp.int32(0)
        span, holds, products = jax.lax.while_loop(narrow, widen, start)
        return self._replace(span=span), holds, products

    def inverse(self, matrix: Linear, like: Vector) -> Linear:
        """That of the matrix within the band, and the identity on the border."""
        n, w, colours = like.size, self.width, 3 * self.span
        blocks, colour = -(-n // w), self.place % colours
        padding = (blocks + 1) * w - n

        def add(c: Array, sums: Array) -> Array:
            """Row c is the sum of the columns of that colour."""
            own = colour == c
            found = where(self.border, own, matrix((own & ~self.border).astype(like.dtype)))
            return jax.lax.dynamic_update_slice(sums, found[None, self.order], (c, jnp.int32(0)))

        sums = jnp.zeros((3 * w, n + padding), like.dtype)
        sums = jax.lax.fori_loop(jnp.int32(0), colours, add, sums)

        def block_row(k: Array) -> Float[Array, "w 3*w"]:
            """Ones fill the diagonal of the last block, and a block row of zeros follows it."""
            j = (k - 1) * w + jnp.arange(3 * w, dtype=k.dtype)
            i, entries = j[w : 2 * w, None], jax.lax.dynamic_slice_in_dim(sums, k * w, w, 1)
            within = (jnp.abs(i // self.span - j // self.span) <= 1) & (j < n)
            return where(within, entries[j % colours].T, 0) + ((i == j) & (i >= n) & (k < blocks))

        factors = _factor(block_row, blocks)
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


def _factor(block_row: Callable[[Array], Float[Array, "w 3*w"]], blocks: int) -> _Factors:
    first = block_row(jnp.int32(0))
    w = len(first)

    def eliminate(left: Float[Array, "w 2*w"], k: Array) -> tuple[Array, _Factors]:
        panel = jnp.vstack([jnp.pad(left, ((0, 0), (0, w))), block_row(k)])
        lu, _, permutation = jax.lax.linalg.lu(panel[:, :w])
        lower = jnp.tril(lu[:w], -1) + jnp.eye(w, dtype=lu.dtype)
        elimination = _Elimination(permutation, triangular_inverse(lower), lu[w:])
        right, left = elimination.apply(panel[:, w:])
        return left, _Factors(elimination, lu[:w], right)

    return jax.lax.scan(eliminate, first[:, w:], 1 + jnp.arange(blocks, dtype=jnp.int32))[1]


def _solve(factors: _Factors, r: Float[Array, "blocks+1 w"]) -> Float[Array, "blocks w"]:
    def down(left: Array, parts: tuple[_Elimination, Array]) -> tuple[Array, Array]:
        return parts[0].apply(jnp.append(left, parts[1]))[::-1]

    def up(known: Array, parts: tuple[_Factors, Array]) -> tuple[Array, Array]:
        (_, pivots, right), side = parts
        found = solve_triangular(pivots, side - product(right, known))
        return jnp.append(found, known[: found.size]), found

    sides = jax.lax.scan(down, r[0], (factors.elimination, r[1:]))[1]
    return jax.lax.scan(up, jnp.zeros_like(r[:2]).ravel(), (factors, sides), reverse=True)[1]

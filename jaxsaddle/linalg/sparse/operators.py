"""Products with a matrix: all that a solve asks of A and Q."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from ..._backend.kernel import apart, fusing
from .layout import Fold, Layout
from .matrix import Matrix, SparseMatrix
from .pattern import is_symmetric


class AbstractOperator(eqx.Module):
    """A matrix M, known by its products."""

    @abc.abstractmethod
    def times(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """Return Mx."""

    @abc.abstractmethod
    def transposed_times(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """Return Mᵀy."""

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply to each entry a function that keeps zero at zero, for use in the present trace."""
        return jax.tree.map(lambda a: function(a) if eqx.is_inexact_array(a) else a, self)

    def __abs__(self) -> Self:
        return self.map(jnp.abs)

    def collect(self, results: PyTree) -> PyTree:
        """`results`, whole on each of the devices that the matrix lies on."""
        return results


class Dense(AbstractOperator):
    matrix: Float[Array, "m n"]

    def times(self, x: Array) -> Array:
        return jnp.matmul(self.matrix, x, precision="highest")

    def transposed_times(self, y: Array) -> Array:
        return jnp.matmul(y, self.matrix, precision="highest")


def take(x: Array, index: Array) -> Array:
    """x[index], for indices known to lie within x."""
    dimensions = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(x, index[..., None], dimensions, (1,), mode="promise_in_bounds")


def _sum_lanes(term: Callable[..., Array], *slabs: Array) -> Array:
    """One loop of gathers and sums. XLA's usual emitters make it only if the width is unrolled."""
    if fusing.value or slabs[0].size == 0:
        return jnp.sum(term(*slabs), axis=-2).ravel()
    lanes = (jnp.unstack(slab, axis=-2) for slab in slabs)
    return functools.reduce(jnp.add, map(term, *lanes)).ravel()


def _scatter(total: Array, owner: Array, chunks: Array) -> Array:
    """Add each chunk to the `total` of its `owner`."""
    if not fusing.value:
        return total.at[owner].add(chunks, mode="promise_in_bounds")

    # A fused kernel cannot hold a scatter, but turns this loop into machine code.
    def add_chunk(k: Array, total: Array) -> Array:
        at = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False)
        row = at(owner, k)
        return jax.lax.dynamic_update_index_in_dim(total, at(total, row) + at(chunks, k), row, 0)

    return jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(chunks.size), add_chunk, total)


def _fold(chunks: Array, fold: Fold) -> Array:
    term = functools.partial(take, chunks)
    total = _sum_lanes(term, fold.head)
    return _scatter(total, fold.owner, _sum_lanes(term, fold.tail)) if fold.owner.size else total


class Rows(eqx.Module):
    """The values of a matrix in a `Layout`."""

    head: Float[Array, "*head"]
    head_index: UInt32[Array, "*head"]
    tail: Float[Array, "*tail"]
    tail_index: UInt32[Array, "*tail"]
    owner: UInt32[Array, " chunks"] | tuple[Fold, ...]
    # Applied to the values as they are read, so that |A| is never stored.
    entry: Callable[[Array], Array] = eqx.field(static=True, default=jnp.asarray)

    @staticmethod
    def fill(layout: Layout, values: Array) -> "Rows":
        padded = jnp.append(values, jnp.zeros(1, values.dtype))
        head, tail = (take(padded, slab.source) for slab in (layout.head, layout.tail))
        # Or XLA would repeat these gathers in each product of the same compiled program.
        head, tail = jax.lax.optimization_barrier((head, tail))
        return Rows(head, layout.head.index, tail, layout.tail.index, layout.owner)

    def map(self, function: Callable[[Array], Array]) -> "Rows":
        return dataclasses.replace(self, entry=lambda v: function(self.entry(v)))

    def _slab_times(self, values: Array, index: Array, x: Array) -> Array:
        return _sum_lanes(lambda v, i: self.entry(v) * take(x, i), values, index)

    def _chunks(self, x: Array) -> Array:
        return self._slab_times(self.tail, self.tail_index, x)

    def times(self, x: Array) -> Array:
        if x.size == 0:  # The head is then (0, rows).
            return jnp.zeros(self.head.shape[1], x.dtype)
        total = self._slab_times(self.head, self.head_index, x)
        if not isinstance(self.owner, tuple):
            return _scatter(total, self.owner, self._chunks(x)) if self.owner.size else total
        # Fused into a fold, the chunks would be made in its order and not in their own.
        return total + functools.reduce(_fold, self.owner, apart(Rows._chunks, self, x))


class Sparse(AbstractOperator):
    """The matrix and its transpose, each laid out by rows."""

    rows: Rows
    columns: Rows

    def times(self, x: Array) -> Array:
        return self.rows.times(x)

    def transposed_times(self, y: Array) -> Array:
        return self.columns.times(y)

    def map(self, function: Callable[[Array], Array]) -> "Sparse":
        return Sparse(self.rows.map(function), self.columns.map(function))


class Symmetric(AbstractOperator):
    """A sum of sparse matrices that is its own transpose."""

    parts: tuple[Rows, ...]

    def times(self, x: Array) -> Array:
        return functools.reduce(jnp.add, [part.times(x) for part in self.parts])

    def transposed_times(self, y: Array) -> Array:
        return self.times(y)

    def map(self, function: Callable[[Array], Array]) -> "Symmetric":
        return Symmetric(tuple(part.map(function) for part in self.parts))


def operator(matrix: Matrix) -> AbstractOperator:
    """The products with a program's matrix."""
    if isinstance(matrix, AbstractOperator):
        return matrix
    if not isinstance(matrix, SparseMatrix):
        return Dense(jnp.asarray(matrix))
    return Sparse(*_both_ways(matrix))


def symmetric_part(matrix: Matrix) -> AbstractOperator:
    """The products with (M + Mᵀ)/2."""
    if hasattr(matrix, "symmetric_part"):  # A sharded matrix is its own operator.
        return matrix.symmetric_part()
    if not isinstance(matrix, SparseMatrix):
        return Dense(jnp.add(matrix, matrix.T) / 2)
    rows, columns = _both_ways(matrix.with_values(matrix.values / 2))
    if matrix.pattern is None or not is_symmetric(matrix.pattern):
        return Symmetric((rows, columns))
    head, tail = rows.head + columns.head, rows.tail + columns.tail
    return Symmetric((dataclasses.replace(rows, head=head, tail=tail),))


def _both_ways(matrix: SparseMatrix) -> tuple[Rows, Rows]:
    values = jnp.asarray(matrix.values)
    return Rows.fill(matrix.by_row, values), Rows.fill(matrix.by_column, values)

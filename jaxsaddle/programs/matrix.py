"""A sparse matrix as a program holds it: values to trace, on a pattern that is laid out once."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..sets.parameters import known
from .pattern import Layout, Pattern, lay_out, lay_out_traced


class SparseMatrix(eqx.Module):
    """A sparse matrix. Only `values` is a floating leaf, so only it is differentiated.

    Attributes:
        values: the entries; in CSR order if they came from SciPy, else in the order given.
        pattern: their `rows` and `columns`, in NumPy; `None` if the indices were traced.
    """

    values: Array
    by_row: Layout
    by_column: Layout
    shape: tuple[int, int] = eqx.field(static=True)
    pattern: Pattern | None = eqx.field(static=True)

    @staticmethod
    def from_entries(
        values: Any, rows: Any, columns: Any, shape: tuple[int, int], like: Any = None
    ) -> "SparseMatrix":
        """Repeated entries add up. If `like` has the same pattern, its layout is used again."""
        if not (known(rows) and known(columns)):
            layouts = (
                lay_out_traced(rows, columns, shape),
                lay_out_traced(columns, rows, shape[::-1]),
            )
            return SparseMatrix(values, *layouts, shape, None)
        rows, columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
        pattern = Pattern(rows, columns, shape)
        if isinstance(like, SparseMatrix) and like.pattern == pattern:
            return like.with_values(values)
        by_row, by_column = lay_out(rows, columns, shape), lay_out(columns, rows, shape[::-1])
        return SparseMatrix(values, by_row, by_column, shape, pattern)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def nnz(self) -> int:
        return self.values.shape[-1]

    def with_values(self, values: Any) -> "SparseMatrix":
        """The same pattern with other entries."""
        return dataclasses.replace(self, values=values)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A copy in SciPy's CSR format. The matrix must not be traced."""
        if self.pattern is None or not known(self.values):
            raise TypeError("A traced matrix cannot be handed to SciPy")
        rows, columns = self.pattern.rows, self.pattern.columns
        inside = (rows < self.shape[0]) & (columns < self.shape[1])
        entries = np.asarray(self.values)[inside], (rows[inside], columns[inside])
        return scipy.sparse.csr_array(entries, self.shape)

    def __repr__(self) -> str:
        return f"SparseMatrix({self.shape[0]} × {self.shape[1]}, {self.nnz} entries)"


Matrix = SparseMatrix | Array


def entries(matrix: Matrix) -> Array:
    """The stored numbers of a dense or sparse matrix."""
    return getattr(matrix, "values", matrix)  # type: ignore[arg-type]


def lane_by_lane(matrix: Any) -> Any:
    """`matrix` with no slab stored row by row, if it is sparse."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    return jax.tree.map(lambda a: a[..., 0].T if a.ndim == 3 else a, matrix)

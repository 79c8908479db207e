"""A sparse matrix as a program holds it: values to trace, on a pattern that is laid out once."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from ..._util.checks import known
from . import folded
from .layout import Entries, Layout, lay_out, lay_out_traced, plain_widths
from .pattern import Pattern


def _lay_out(rows: np.ndarray, columns: np.ndarray, shape: tuple, for_cpu: bool) -> Layout:
    ordered = Entries.sort(rows, columns, shape)
    widths = plain_widths(ordered.lengths)
    with jax.ensure_compile_time_eval():
        if for_cpu and folded.pays(ordered, widths):
            return folded.lay_out_folded(ordered)
        return lay_out(ordered, widths, for_cpu)


def _both_layouts(pattern: Pattern, for_cpu: bool) -> tuple[Layout, Layout]:
    rows, columns, shape = pattern.rows, pattern.columns, pattern.shape
    return _lay_out(rows, columns, shape, for_cpu), _lay_out(columns, rows, shape[::-1], for_cpu)


class SparseMatrix(eqx.Module):
    """A sparse matrix. Only `values` is a floating leaf, so only it is differentiated.

    Attributes:
        values: the entries; in CSR order if they came from SciPy, else in the order given.
        pattern: their `rows` and `columns`, in NumPy; `None` if the indices were traced.
    """

    values: Float[Array, " nnz"]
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
        pattern = Pattern(np.asarray(rows), np.asarray(columns), shape)
        if isinstance(like, SparseMatrix) and like.pattern == pattern:
            return like.with_values(values)
        layouts = _both_layouts(pattern, for_cpu=jax.default_backend() == "cpu")
        return SparseMatrix(values, *layouts, shape, pattern)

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


def as_saved(matrix: Any) -> Any:
    """`matrix` in the basic layout, whose shapes a saved run has, if it is sparse."""
    if not isinstance(matrix, SparseMatrix) or matrix.pattern is None:
        return matrix
    if matrix.by_row.is_basic and matrix.by_column.is_basic:
        return matrix
    by_row, by_column = _both_layouts(matrix.pattern, for_cpu=False)
    return dataclasses.replace(matrix, by_row=by_row, by_column=by_column)

"""What the host knows of a program's matrices, and the cost of a factor beside their products."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..sparse.matrix import Matrix, SparseMatrix
from ..sparse.pattern import Pattern
from .tuning import Work

# A pattern, the shape of a dense matrix, or `None` for no matrix.
Sparsity = Pattern | tuple[int, int] | None


class Cost(NamedTuple):
    # The multiply-adds of one solve and of one factorisation, in matrix passes.
    solve_passes: int
    factor_passes: int
    # The estimated time of a step, with its share of the factorisations, over a diagonal step's.
    slowdown: float


def sparsity(matrix: Matrix | None) -> Sparsity:
    if isinstance(matrix, SparseMatrix):
        return matrix.pattern
    return None if matrix is None or matrix.shape[0] == 0 else (matrix.shape[0], matrix.shape[1])


def inside(pattern: Pattern) -> np.ndarray:
    """The entries that are not padding."""
    return np.flatnonzero((pattern.rows < pattern.shape[0]) & (pattern.columns < pattern.shape[1]))


def graph(pattern: Pattern) -> scipy.sparse.csr_array:
    entries = inside(pattern)
    where = pattern.rows[entries], pattern.columns[entries]
    return scipy.sparse.csr_array((np.ones(entries.size, bool), where), pattern.shape)


def size(matrix: Sparsity) -> int:
    if matrix is None:
        return 0
    return matrix.size if isinstance(matrix, Pattern) else matrix[0] * matrix[1]


def _product_work(matrix: Sparsity) -> float:
    return size(matrix) * (1 if isinstance(matrix, Pattern) else Work.matvec)


def relative_cost(
    Q: Sparsity, A: Sparsity, lines: int, solve: int, factor: int, work: float
) -> Cost:
    """The cost of a factor that adds `work` to a step of a program with m + n = `lines`.

    `solve` and `factor` count multiply-adds.
    """
    one_pass = max(2 * size(A) + size(Q), lines)
    products = 2 * _product_work(A) + _product_work(Q)
    step = products + Work.vector_overhead * lines + Work.step_overhead
    return Cost(-(-solve // one_pass), -(-factor // one_pass), 1 + work / step)

"""What the host knows of a program's matrices, and the price of a factor beside their products."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..sparse.matrix import Matrix, SparseMatrix
from ..sparse.pattern import Pattern

# Work is measured in entries of a sparse product. Dense kernels do a multiply-add faster.
MATVEC, MATMUL, SCATTER = 1 / 4, 1 / 8, 3
STEP_OVERHEAD, VECTOR_OVERHEAD = 3000, 5
STEPS_PER_FACTOR = 20

# A pattern, the shape of a dense matrix, or `None` for no matrix.
Structure = Pattern | tuple[int, int] | None


class Price(NamedTuple):
    # The multiply-adds of one solve and of one factorisation, in matrix passes.
    solve_passes: int
    factor_passes: int
    # The estimated time of a step, with its share of the factorisations, over a diagonal step's.
    slowdown: float


def structure(matrix: Matrix | None) -> Structure:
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


def size(matrix: Structure) -> int:
    if matrix is None:
        return 0
    return matrix.size if isinstance(matrix, Pattern) else matrix[0] * matrix[1]


def _product_work(matrix: Structure) -> float:
    return size(matrix) * (1 if isinstance(matrix, Pattern) else MATVEC)


def price(Q: Structure, A: Structure, lines: int, solve: int, factor: int, work: float) -> Price:
    """The price of a factor that adds `work` to a step of a program with m + n = `lines`.

    `solve` and `factor` count multiply-adds.
    """
    one_pass = max(2 * size(A) + size(Q), lines)
    step = 2 * _product_work(A) + _product_work(Q) + VECTOR_OVERHEAD * lines + STEP_OVERHEAD
    return Price(-(-solve // one_pass), -(-factor // one_pass), 1 + work / step)

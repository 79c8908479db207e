"""An order of the variables that makes Q + AᵀA banded, and the price of factoring it.

All of this is read from the sparsity patterns, on the host, once.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..matrix import Matrix, SparseMatrix
from ..pattern import Pattern

# Past these sizes there is no plan: entries in the diagonal blocks, and products that form AᵀA.
MOST_ENTRIES = 20_000_000
MOST_PAIRS = 4_000_000
# Work is measured in entries of a sparse product. Dense kernels do a multiply-add faster.
MATVEC, MATMUL = 1 / 4, 1 / 8
STEP_OVERHEAD, VECTOR_OVERHEAD, FACTOR_OVERHEAD = 3000, 5, 500
STEPS_PER_FACTOR = 20


class Plan(NamedTuple):
    """Variable j goes to `place[j]` in a tridiagonal arrangement of square blocks."""

    place: np.ndarray
    blocks: int
    width: int
    # The multiply-adds of one solve and of one factorisation, in matrix passes.
    solve_passes: int
    factor_passes: int
    # The estimated time of a step, with its share of the factorisations, over a diagonal step's.
    slowdown: float


class Targets(NamedTuple):
    """Where sparse entries add to the lower triangle, as flat places in (2, blocks, width, width).

    The first half holds the diagonal blocks and the second the blocks to their left.
    """

    order: np.ndarray  # the variable in each place; any for the padding
    place: np.ndarray
    of_Q: np.ndarray | None  # for each entry of Q
    share: np.ndarray | None  # of that entry: Q's two triangles are averaged
    # For each pair of entries in one row of A: the two entries, their row and their target.
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None


# A pattern, the shape of a dense matrix, or `None` for no matrix.
Structure = Pattern | tuple[int, int] | None


def structure(matrix: Matrix | None) -> Structure:
    if isinstance(matrix, SparseMatrix):
        return matrix.pattern
    return None if matrix is None or matrix.shape[0] == 0 else (matrix.shape[0], matrix.shape[1])


def _inside(pattern: Pattern) -> np.ndarray:
    """The entries that are not padding."""
    return np.flatnonzero((pattern.rows < pattern.shape[0]) & (pattern.columns < pattern.shape[1]))


def _graph(pattern: Pattern) -> scipy.sparse.csr_array:
    inside = _inside(pattern)
    where = pattern.rows[inside], pattern.columns[inside]
    return scipy.sparse.csr_array((np.ones(inside.size, bool), where), pattern.shape)


def _size(matrix: Structure) -> int:
    if matrix is None:
        return 0
    return matrix.size if isinstance(matrix, Pattern) else matrix[0] * matrix[1]


def _product_work(matrix: Structure) -> float:
    return _size(matrix) * (1 if isinstance(matrix, Pattern) else MATVEC)


def _band(Q: Pattern | None, A: Pattern | None, n: int) -> tuple[np.ndarray, int]:
    """The places that reverse Cuthill–McKee gives, and the width of blocks that hold the band."""
    graph = scipy.sparse.eye_array(n, dtype=bool, format="csr")
    if A is not None:
        graph = graph + _graph(A).T @ _graph(A)
    if Q is not None:
        graph = graph + _graph(Q) + _graph(Q).T
    place = np.argsort(reverse_cuthill_mckee(graph.tocsr(), symmetric_mode=True)).astype(np.int32)
    rows, columns = graph.nonzero()
    reach = int(np.max(place[rows] - place[columns]))
    # Blocks of 5 to 15 are slower than blocks of 16.
    return place, 4 if reach <= 4 else max(reach, 16)


@functools.lru_cache(maxsize=32)
def make_plan(Q: Structure, A: Structure, m: int, n: int) -> Plan | None:
    """The plan for an m × n program, or `None` if its factor would be too large."""
    pairs, longest = 0, 1
    if n == 0 or any(isinstance(M, Pattern) and _size(M) > MOST_PAIRS for M in (Q, A)):
        return None
    if isinstance(A, Pattern):
        lengths = np.bincount(A.rows[_inside(A)], minlength=1)
        pairs, longest = int(lengths @ (lengths + 1)) // 2, int(lengths.max())
    if pairs > MOST_PAIRS or n * longest > MOST_ENTRIES:
        return None

    place, width = np.arange(n), n
    if not isinstance(Q, tuple) and not isinstance(A, tuple):
        banded = _band(Q, A, n)
        if 3 * banded[1] < n:
            place, width = banded
    if n * width > MOST_ENTRIES:
        return None
    blocks = -(-n // width)

    solve = (2 if blocks == 1 else 4) * n * width
    factor = (1 if blocks == 1 else 4) * n * width**2 + (m * n * n if isinstance(A, tuple) else 0)
    one_pass = max(2 * _size(A) + _size(Q), m + n)
    step = 2 * _product_work(A) + _product_work(Q) + VECTOR_OVERHEAD * (m + n) + STEP_OVERHEAD
    factoring = MATMUL * factor + 3 * pairs + FACTOR_OVERHEAD * n
    slowdown = 1 + (MATVEC * solve + factoring / STEPS_PER_FACTOR) / step
    passes = -(-solve // one_pass), -(-(factor + pairs) // one_pass)
    return Plan(place, blocks, width, *passes, slowdown)


def _target(plan: Plan, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    i, j = plan.place[i], plan.place[j]
    i, j, width = np.maximum(i, j), np.minimum(i, j), plan.width
    half = i // width - j // width
    return ((half * plan.blocks * width + i) * width + j % width).astype(np.int32)


def _pairs(plan: Plan, A: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    entries, row_of = _inside(A), A.rows
    entries = entries[np.argsort(row_of[entries], kind="stable")]
    rows = row_of[entries]
    first = np.searchsorted(rows, rows)
    partners = np.arange(rows.size) - first + 1  # The entries of its row, up to itself.
    left = np.repeat(np.arange(rows.size), partners)
    right = first[left] + np.arange(left.size) - (np.cumsum(partners) - partners)[left]
    left, right = entries[left], entries[right]
    # Two entries at one position meet on the diagonal, which needs the product in both orders.
    twice = (left != right) & (A.columns[left] == A.columns[right])
    left, right = np.r_[left, right[twice]], np.r_[right, left[twice]]
    target = _target(plan, A.columns[left], A.columns[right])
    return left.astype(np.int32), right.astype(np.int32), row_of[left], target


@functools.lru_cache(maxsize=32)
def make_targets(Q: Structure, A: Structure, m: int, n: int) -> Targets:
    """The indices that carry out `make_plan`'s plan, which must exist."""
    plan = make_plan(Q, A, m, n)
    assert plan is not None
    order = np.zeros(plan.blocks * plan.width, np.int32)
    order[plan.place] = np.arange(n)
    of_Q = share = None
    if isinstance(Q, Pattern):
        inside = _inside(Q)
        rows, columns = Q.rows[inside], Q.columns[inside]
        of_Q, share = np.zeros(Q.size, np.int32), np.zeros(Q.size, np.float32)
        of_Q[inside], share[inside] = (
            _target(plan, rows, columns),
            np.where(rows == columns, 1, 0.5),
        )
    pairs = _pairs(plan, A) if isinstance(A, Pattern) else None
    return Targets(order, plan.place.astype(np.int32), of_Q, share, pairs)

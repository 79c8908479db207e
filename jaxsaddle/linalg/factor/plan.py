"""An order of the variables that makes Q + AᵀA banded, and the cost of factoring it.

All of this is read from the sparsity patterns, on the host, once.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..sparse.pattern import Pattern, ranks
from .cost import Cost, Sparsity, graph, inside, relative_cost, size
from .tuning import Limits, Work


class BandOrdering(NamedTuple):
    """Variable j goes to `place[j]` in a tridiagonal arrangement of square blocks."""

    place: np.ndarray
    blocks: int
    width: int
    cost: Cost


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


def _band(Q: Pattern | None, A: Pattern | None, n: int) -> tuple[np.ndarray, int]:
    """The places that reverse Cuthill–McKee gives, and the width of blocks that hold the band."""
    links = scipy.sparse.eye_array(n, dtype=bool, format="csr")
    if A is not None:
        links = links + graph(A).T @ graph(A)
    if Q is not None:
        links = links + graph(Q) + graph(Q).T
    place = np.argsort(reverse_cuthill_mckee(links.tocsr(), symmetric_mode=True)).astype(np.int32)
    rows, columns = links.nonzero()
    reach = int(np.max(place[rows] - place[columns]))
    # Blocks of 5 to 15 are slower than blocks of 16.
    return place, 4 if reach <= 4 else max(reach, 16)


@functools.lru_cache(maxsize=32)
def band_ordering(Q: Sparsity, A: Sparsity, m: int, n: int) -> BandOrdering | None:
    """The plan for an m × n program, or `None` if its factor would be too large."""
    pairs, longest = 0, 1
    if n == 0 or any(isinstance(M, Pattern) and size(M) > Limits.pairs for M in (Q, A)):
        return None
    if isinstance(A, Pattern):
        lengths = np.bincount(A.rows[inside(A)], minlength=1)
        pairs, longest = int(lengths @ (lengths + 1)) // 2, int(lengths.max())
    if pairs > Limits.pairs or n * longest > Limits.band_entries:
        return None

    place, width = np.arange(n), n
    if not isinstance(Q, tuple) and not isinstance(A, tuple):
        banded = _band(Q, A, n)
        if 3 * banded[1] < n:
            place, width = banded
    if n * width > Limits.band_entries:
        return None
    blocks = -(-n // width)

    solve = (2 if blocks == 1 else 4) * n * width
    factor = (1 if blocks == 1 else 4) * n * width**2 + (m * n * n if isinstance(A, tuple) else 0)
    factoring = Work.matmul * factor + Work.scatter * pairs + Work.factor_overhead * n
    work = Work.matvec * solve + factoring / Work.steps_per_factor
    cost = relative_cost(Q, A, m + n, solve, factor + pairs, work)
    return BandOrdering(place, blocks, width, cost)


def _target(plan: BandOrdering, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    i, j = plan.place[i], plan.place[j]
    i, j, width = np.maximum(i, j), np.minimum(i, j), plan.width
    half = i // width - j // width
    return ((half * plan.blocks * width + i) * width + j % width).astype(np.int32)


def _pairs(plan: BandOrdering, A: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    entries, row_of = inside(A), A.rows
    entries = entries[np.argsort(row_of[entries], kind="stable")]
    rows = row_of[entries]
    first = np.searchsorted(rows, rows)
    partners = np.arange(rows.size) - first + 1  # The entries of its row, up to itself.
    left = np.repeat(np.arange(rows.size), partners)
    right = first[left] + ranks(partners)
    left, right = entries[left], entries[right]
    # Two entries at one position meet on the diagonal, which needs the product in both orders.
    twice = (left != right) & (A.columns[left] == A.columns[right])
    left, right = np.r_[left, right[twice]], np.r_[right, left[twice]]
    target = _target(plan, A.columns[left], A.columns[right])
    return left.astype(np.int32), right.astype(np.int32), row_of[left], target


@functools.lru_cache(maxsize=32)
def make_targets(Q: Sparsity, A: Sparsity, m: int, n: int) -> Targets:
    """The indices that carry out `band_ordering`'s plan, which must exist."""
    plan = band_ordering(Q, A, m, n)
    assert plan is not None
    order = np.zeros(plan.blocks * plan.width, np.int32)
    order[plan.place] = np.arange(n)
    of_Q = share = None
    if isinstance(Q, Pattern):
        kept = inside(Q)
        rows, columns = Q.rows[kept], Q.columns[kept]
        of_Q, share = np.zeros(Q.size, np.int32), np.zeros(Q.size, np.float32)
        of_Q[kept], share[kept] = (
            _target(plan, rows, columns),
            np.where(rows == columns, 1, 0.5),
        )
    pairs = _pairs(plan, A) if isinstance(A, Pattern) else None
    return Targets(order, plan.place.astype(np.int32), of_Q, share, pairs)

"""An order that keeps the factor of K = [[Q + a diagonal, Aᵀ], [A, −1/ty]] sparse, and its price.

K's unknowns, its *nodes*, are the variables and then the rows. Nodes of one height in the
elimination tree do not touch each other, so each such *level* is eliminated at once. Near the root
the factor is full, and those nodes form a dense *core*. All of this is read from the sparsity
patterns, on the host, once.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu

from ..pattern import Pattern
from .structure import (
    MATMUL,
    MATVEC,
    SCATTER,
    STEPS_PER_FACTOR,
    Price,
    Structure,
    graph,
    price,
    size,
)

# Past these sizes there is no plan: entries of Q and A, entries of the factor, products outside
# the core, and nodes in it.
MOST_GIVEN, MOST_ENTRIES, MOST_UPDATES, LARGEST_CORE = 1_000_000, 5_000_000, 40_000_000, 3000
# The work of a level beside that of its entries.
LEVEL_OVERHEAD = 300
# A node with this many times √(nodes) neighbours goes last. It would slow the search for an order.
CROWDED = 10


class Elimination(NamedTuple):
    """Node j goes to `place[j]`: level by level, then the core's variables, then its rows."""

    place: np.ndarray
    levels: np.ndarray  # of each place before the core
    below: scipy.sparse.csc_array  # the pattern under the factor's diagonal, in those columns
    core_variables: int
    price: Price


def _neighbours(Q: Pattern | None, A: Pattern | None, m: int, n: int) -> scipy.sparse.csr_array:
    top = scipy.sparse.csr_array((n, n), dtype=bool) if Q is None else graph(Q)
    bottom = scipy.sparse.csr_array((m, n), dtype=bool) if A is None else graph(A)
    half = scipy.sparse.vstack([top, bottom], "csr")
    half.resize(n + m, n + m)
    return (half + half.T).tocsr()


def _minimum_degree(K: scipy.sparse.csr_array) -> np.ndarray:
    """The nodes in order. SciPy offers this order only by way of a factorisation, here of none."""
    degrees = np.diff(K.indptr)
    crowded = degrees > CROWDED * np.sqrt(degrees.size)
    rest = np.flatnonzero(~crowded)
    dominant = K[rest][:, rest] + scipy.sparse.diags_array(degrees[rest] + 1.0)
    options = dict(drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    place = spilu(dominant.tocsc(), **options, options={"SymmetricMode": True}).perm_c
    return np.r_[rest[np.argsort(place)], np.flatnonzero(crowded)]


def _fill(K: scipy.sparse.csr_array) -> tuple[list[np.ndarray], np.ndarray] | None:
    """The rows under the diagonal in each column of the factor, and each column's level."""
    upper = scipy.sparse.triu(K, 1, "csr")
    own, starts = upper.indices.tolist(), upper.indptr.tolist()
    inherited: dict[int, set[int]] = {}
    columns, levels, total = [], [0] * K.shape[0], 0
    for j in range(K.shape[0]):
        rows = inherited.pop(j, set())
        rows.update(own[starts[j] : starts[j + 1]])
        columns.append(np.fromiter(rows, np.int32, len(rows)))
        if (total := total + len(rows)) > MOST_ENTRIES:
            return None
        if rows:
            rows.remove(parent := min(rows))
            if inherited.setdefault(parent, rows) is not rows:
                inherited[parent] |= rows
            levels[parent] = max(levels[parent], levels[j] + 1)
    return columns, np.array(levels)


def _cheapest_core(counts: np.ndarray, levels: np.ndarray) -> tuple[int, int, int, float] | None:
    """The level at which the core begins, then the `solve`, `factor` and `work` of `price`."""
    nodes, entries, updates = (
        np.r_[0, np.cumsum(np.bincount(levels, weights))]
        for weights in (None, counts, counts * (counts + 1.0) / 2)
    )
    core, waits = (levels.size - nodes).astype(float), LEVEL_OVERHEAD * np.arange(nodes.size)
    solving = 2 * (SCATTER * entries + MATVEC * core**2 + waits)
    work = solving + (SCATTER * updates + MATMUL * core**3 + waits) / STEPS_PER_FACTOR
    work[(updates > MOST_UPDATES) | (core > LARGEST_CORE)] = np.inf
    top = int(np.argmin(work))
    if np.isinf(work[top]):
        return None
    # The core's Cholesky factors and their inverse take at most this many multiply-adds.
    solve, factor = 2 * (entries + core**2) + nodes, updates + entries + 0.75 * core**3
    return top, int(solve[top]), int(factor[top]), float(work[top])


@functools.lru_cache(maxsize=32)
def make_elimination(Q: Structure, A: Structure, m: int, n: int) -> Elimination | None:
    """The plan for an m × n program, or `None` if a matrix is dense or the factor too large."""
    if isinstance(Q, tuple) or isinstance(A, tuple):
        return None
    if n == 0 or size(Q) + size(A) > MOST_GIVEN:
        return None
    K = _neighbours(Q, A, m, n)
    order = _minimum_degree(K)
    if (filled := _fill(K[order][:, order])) is None:
        return None
    columns, levels = filled
    counts = np.array([rows.size for rows in columns])
    if (cheapest := _cheapest_core(counts, levels)) is None:
        return None
    top, solve, factor, work = cheapest

    levels = np.where(levels < top, levels, top + (order >= n))
    turns = np.argsort(levels, kind="stable")
    early, moved = turns[: np.sum(levels < top)], np.argsort(turns).astype(np.int32)
    rows = moved[np.concatenate([np.zeros(0, int), *(columns[j] for j in early)])]
    starts = np.r_[0, np.cumsum(counts[early])]
    below = scipy.sparse.csc_array((np.ones(rows.size, bool), rows, starts), (m + n, early.size))
    below.sort_indices()
    place, variables = moved[np.argsort(order)], int(np.sum(levels == top))
    cost = price(Q, A, m + n, solve, factor, work)
    return Elimination(place, levels[early], below, variables, cost)

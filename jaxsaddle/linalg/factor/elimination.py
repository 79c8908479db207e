"""An order that keeps the factor of K = [[Q + a diagonal, Aᵀ], [A, −1/ty]] sparse, and its cost.

K's unknowns, its *nodes*, are the variables and then the rows. The order is multiple minimum
degree: an independent set of nodes with few neighbours goes first, as one *level*. The Schur
complement grows ever fuller, and at last it is cheaper as a dense *core*. All of this is read from
the sparsity patterns, on the host, once.

SciPy's minimum-degree order cannot be stopped, and can take over a minute on 300,000 entries.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..sparse.pattern import Pattern
from . import deadline
from .cost import Cost, Sparsity, graph, relative_cost, size
from .tuning import Levels, Limits, Work


class SymbolicFactor(NamedTuple):
    """Node j goes to `place[j]`: level by level, then the core's variables, then its rows."""

    place: np.ndarray
    levels: np.ndarray  # of each place before the core
    below: scipy.sparse.csc_array  # the pattern under the factor's diagonal, in those columns
    core_variables: int
    cost: Cost

    @property
    def updates(self) -> float:
        """The products that factoring takes outside the core. Each has 16 bytes of indices."""
        counts = np.diff(self.below.indptr)
        return counts @ (counts + 1.0) / 2


class _Level(NamedTuple):
    nodes: np.ndarray
    counts: np.ndarray  # of each one's neighbours
    neighbours: np.ndarray  # of each in turn


def _adjacency(Q: Pattern | None, A: Pattern | None, m: int, n: int) -> scipy.sparse.csr_array:
    """K's pattern, with all of its diagonal."""
    top = scipy.sparse.csr_array((n, n), dtype=bool) if Q is None else graph(Q)
    bottom = scipy.sparse.csr_array((m, n), dtype=bool) if A is None else graph(A)
    half = scipy.sparse.vstack([top, bottom], "csr")
    half.resize(n + m, n + m)
    return (half + half.T + scipy.sparse.eye_array(n + m, dtype=bool)).tocsr()


def _independent_set(
    links: scipy.sparse.csr_array, ranks: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Some of the `wanted` nodes, no two of them linked. A lower rank wins."""
    taken = np.zeros_like(wanted)
    for _ in range(Levels.rounds):
        if not (nodes := np.flatnonzero(wanted)).size:
            break
        near = links[nodes]
        least = np.minimum.reduceat(np.where(wanted, ranks, np.inf)[near.indices], near.indptr[:-1])
        taken[winners := nodes[least == ranks[nodes]]] = True
        wanted[links[winners].indices] = False
    return taken


def _levels(links: scipy.sparse.csr_array) -> Iterator[_Level]:
    """Eliminate level after level, until the rest is half full or a limit is met."""
    names, updates, read = np.arange(links.shape[0], dtype=np.int32), 0.0, 0
    ties = np.random.default_rng(0).permutation(names) / names.size
    while names.size and (read := read + links.nnz) <= Limits.read:
        deadline.check()
        counts = np.diff(links.indptr) - 1
        few = counts <= Levels.spread * counts.min() + Levels.slack
        taken = _independent_set(links, counts + ties[names], few)
        updates += np.sum(counts[taken] * (counts[taken] + 1.0)) / 2
        if 2 * counts.min() > names.size or updates > Limits.updates:
            return
        rest = np.flatnonzero(~taken)
        reach = links[np.flatnonzero(taken)][:, rest]
        yield _Level(names[taken], counts[taken], names[rest][reach.indices])
        names, links = names[rest], links[rest][:, rest] + reach.T.tocsr() @ reach


def _cheapest_core(levels: list[_Level], nodes: int) -> tuple[int, int, int, float] | None:
    """The level at which the core begins, and the last three arguments of `relative_cost`."""
    sizes = [(c.size, c.sum(), c @ (c + 1.0) / 2) for _, c, _ in levels]
    early, entries, updates = np.cumsum([(0.0, 0, 0), *sizes], axis=0).T
    core, waits = nodes - early, Work.level_overhead * np.arange(early.size)
    solving = 2 * (Work.scatter * entries + Work.matvec * core**2 + waits)
    factoring = Work.scatter * updates + Work.matmul * core**3 + waits
    work = solving + factoring / Work.steps_per_factor
    top = int(np.argmin(np.where(core > Limits.core, np.inf, work)))
    if core[top] > Limits.core:
        return None
    # The core's two Cholesky factors take at most this many multiply-adds.
    solve, factor = 2 * entries + core**2 + early, updates + entries + core**3 / 4
    return top, int(solve[top]), int(factor[top]), float(work[top])


@functools.lru_cache(maxsize=32)
def symbolic_factor(Q: Sparsity, A: Sparsity, m: int, n: int) -> SymbolicFactor | None:
    """The plan for an m × n program, or `None` if a matrix is dense or the factor too large."""
    if isinstance(Q, tuple) or isinstance(A, tuple):
        return None
    if n == 0 or size(Q) + size(A) > Limits.given:
        return None
    levels = list(_levels(_adjacency(Q, A, m, n)))
    if (cheapest := _cheapest_core(levels, m + n)) is None:
        return None
    top, solve, factor, work = cheapest

    nothing = _Level(*np.zeros((3, 0), np.int32))
    early, counts, neighbours = map(np.concatenate, zip(nothing, *levels[:top], strict=True))
    core = np.setdiff1d(np.arange(m + n), early)
    place = np.argsort(np.r_[early, core]).astype(np.int32)
    entries = np.ones(neighbours.size, bool), place[neighbours], np.r_[0, np.cumsum(counts)]
    below = scipy.sparse.csc_array(entries, (m + n, early.size)).sorted_indices()
    numbers = np.repeat(np.arange(top), [level.nodes.size for level in levels[:top]] or 0)
    cost = relative_cost(Q, A, m + n, solve, factor, work)
    return SymbolicFactor(place, numbers, below, int(np.sum(core < n)), cost)

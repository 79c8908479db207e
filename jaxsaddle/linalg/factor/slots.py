"""The indices that carry out a `SymbolicFactor`.

The factor is one vector of *slots*: the pivots before the core, the entries under them, one slot
that stays zero, and the core's square. Each level is cut into pieces of one width and padded, so
that a loop over the pieces compiles to the same few operations for every pattern.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..sparse.pattern import Pattern, ranks
from . import deadline
from .cost import Sparsity, inside
from .elimination import symbolic_factor
from .tuning import Levels, Work

# Built in NumPy, and kept on the device.
Index = Any


class Given(NamedTuple):
    """Where the stored entries of Q or A go."""

    slot: Index
    halves: Index  # of it that count: none of padding, one off Q's diagonal (its triangles add up)
    row: Index
    column: Index


class Slots(NamedTuple):
    order: Index  # the node in each place
    place: Index
    diagonal: Index  # the slot of each node's diagonal entry
    Q: Given | None
    A: Given | None
    # The places of the row and the column of each entry under a pivot: (pieces, width).
    rows: Index
    columns: Index
    # Slots for `target -= left·right/pivot`: (pieces, width) each.
    updates: tuple[Index, ...]


def _pieces(counts: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """Where levels of `counts` items begin once they are padded, and the shape that holds all."""

    def work(width: int) -> int:
        return int(np.sum(-(-counts // width))) * (Work.scatter * width + Work.piece_overhead)

    width = min(Levels.piece_widths, key=work)
    pieces = -(-counts // width)
    return width * (np.cumsum(pieces) - pieces), (int(pieces.sum()), width)


@functools.lru_cache(maxsize=2)  # These are large.
def make_slots(Q: Sparsity, A: Sparsity, m: int, n: int) -> Slots:
    """The indices for `symbolic_factor`'s plan, which must exist."""
    plan = symbolic_factor(Q, A, m, n)
    assert plan is not None
    place, (nodes, early) = plan.place, plan.below.shape
    rows, lengths = plan.below.indices.astype(np.int64), np.diff(plan.below.indptr)
    columns = np.repeat(np.arange(early), lengths)
    counts = np.bincount(plan.levels[columns])
    firsts, shape = _pieces(counts)
    spots = np.repeat(firsts, counts) + ranks(counts)
    zero, keys = early + shape[0] * shape[1], columns * nodes + rows

    def slot(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        i, j = np.maximum(i, j).astype(np.int64), np.minimum(i, j).astype(np.int64)
        found = np.where(j < early, j, zero + 1 + (i - early) * (nodes - early) + j - early)
        under = (j < early) & (i > j)
        found[under] = early + spots[np.searchsorted(keys, j[under] * nodes + i[under])]
        return found.astype(np.int32)

    def given(matrix: Sparsity, first_node: int) -> Given | None:
        if not isinstance(matrix, Pattern):
            return None
        kept, found = inside(matrix), np.zeros((4, matrix.size), np.int32)
        i, j = matrix.rows[kept], matrix.columns[kept]
        halves = np.where((first_node == 0) & (i != j), 1, 2)
        found[:, kept] = slot(place[first_node + i], place[j]), halves, i, j
        return Given(*found)

    # Each entry under a pivot meets those above it in its column, and itself.
    partners = ranks(lengths) + 1
    starts, pieces = _pieces(np.bincount(plan.levels[columns], partners).astype(np.int64))
    updates = [np.full(pieces[0] * pieces[1], fill, np.int32) for fill in (zero, zero, zero, 0)]
    for start, end, count in zip(starts, np.cumsum(counts), counts, strict=True):
        deadline.check()
        left = np.repeat(np.arange(end - count, end), partners[end - count : end])
        right = left - ranks(partners[end - count : end])
        parts = slot(rows[left], rows[right]), early + spots[left], early + spots[right]
        for whole, part in zip(updates, (*parts, columns[left]), strict=True):
            whole[start : start + left.size] = part

    padded = np.zeros((2, shape[0] * shape[1]), np.int32)
    padded[:, spots] = rows, columns
    slots = Slots(
        order=np.argsort(place).astype(np.int32),
        place=place,
        diagonal=slot(place, place),
        Q=given(Q, 0),
        A=given(A, n),
        rows=padded[0].reshape(shape),
        columns=padded[1].reshape(shape),
        updates=tuple(v.reshape(pieces) for v in updates),
    )
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda v: jax.device_put(v.view(np.uint32)), slots)

"""A sparsity pattern, and its layout for fast products. All of this runs once, on the host.

Each row's first few entries go in a dense *head*; what is left of longer rows is cut into chunks
of one width, the *tail*. A product is then two gathers and one short scatter whatever the lengths
of the rows, so neither the padding nor the compiled program can blow up.
"""

import hashlib
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

WIDEST = 8
# What it costs to add a chunk to its row, and to have a tail at all, in stored entries.
CHUNK_COST = 2
TAIL_COST = 200
# Among this many rows with a tail, chunks that begin in one stretch of `NEARBY` columns come
# together, so that x and the sums are read from the cache. Within a stretch the rows take turns,
# so that no addition waits for the one before.
TOGETHER, NEARBY = 2**10, 2**13
# A CPU waits for the entries of a longer x than this. It then has more of them under way at once
# if a slab wider than `NARROW` is stored row by row.
CACHED, NARROW = 2**16, 4


class Pattern:
    """Where the entries of a sparse matrix lie. Equal patterns share one compiled solve."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]):
        rows, self.columns = np.ascontiguousarray(rows, np.int32), np.array(columns, np.int32)
        self.columns.flags.writeable = False
        self.shape, self.size = shape, rows.size
        # The entries of a row usually come together, so the rows are kept as runs.
        starts = np.flatnonzero(np.r_[rows.size > 0, rows[1:] != rows[:-1]])
        self._runs = rows[starts], np.diff(starts, append=rows.size).astype(np.int32)
        digest = hashlib.sha256(rows.data)
        digest.update(self.columns.data)
        self._key = (shape, digest.digest())

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry, built anew at every call."""
        return np.repeat(*self._runs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]} × {self.shape[1]}, {self.size} entries)"


class Slab(NamedTuple):
    """Entries in a (width, count) block, or row by row in a (count, width, 1) block.

    A padding slot has a `source` past the last entry.
    """

    index: Array  # type: ignore[assignment]  # the column of each slot
    source: Array  # its place among the matrix's values


class Layout(NamedTuple):
    """The rows of a matrix, laid out for the product."""

    head: Slab  # with a count of the rows
    tail: Slab  # with a count of the chunks
    owner: Array  # the row of each chunk


def ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each count in turn, in the counts' dtype."""
    result = np.arange(counts.sum(), dtype=counts.dtype)
    result -= np.repeat(np.cumsum(counts, dtype=counts.dtype) - counts, counts)
    return result


def _widths(lengths: np.ndarray) -> tuple[int, int]:
    """The widths of head and tail that make the product cheapest."""
    distinct, counts = np.unique(lengths, return_counts=True)

    def cost(widths: tuple[int, int]) -> int:
        head, tail = widths
        chunks = int(counts @ -(-np.maximum(distinct - head, 0) // tail))
        return head * lengths.size + chunks * (tail + CHUNK_COST) + TAIL_COST * (chunks > 0)

    return min(itertools.product(range(WIDEST + 1), range(1, WIDEST + 1)), key=cost)


def lay_out(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Layout:
    """Lay out entries given in any order. Those outside `shape` (BCOO's padding) are left out."""
    order = np.lexsort((columns, rows)).astype(np.int32)
    inside = (rows < shape[0]) & (columns < shape[1])
    if not inside.all():
        order = order[inside[order]]
    lengths = np.bincount(rows[order], minlength=shape[0]).astype(np.int32)
    ends = np.cumsum(lengths, dtype=np.int32)
    head, tail = _widths(lengths)

    def slab(width: int, first: np.ndarray, end: np.ndarray) -> Slab:
        index = np.zeros((width, first.size), np.uint32)
        source = np.full((width, first.size), rows.size, np.int32)
        for lane in range(width):
            used = first + lane < end
            entries = order[first[used] + lane]
            index[lane, used], source[lane, used] = columns[entries], entries
        if width > NARROW and shape[1] > CACHED and jax.default_backend() == "cpu":
            index, source = index.T[..., None], source.T[..., None]
        return Slab(jax.device_put(index), jax.device_put(source))

    chunks = -(-np.maximum(lengths - head, 0) // tail)
    owner = np.repeat(np.arange(shape[0], dtype=np.int32), chunks)
    number = ranks(chunks)
    first = (ends - lengths)[owner] + head + number * tail
    group = np.cumsum(chunks > 0, dtype=np.int32)[owner] // TOGETHER
    turns = np.lexsort((number, columns[order[first]] // NEARBY, group))
    owner, first = owner[turns], first[turns]
    with jax.ensure_compile_time_eval():
        return Layout(
            slab(head, ends - lengths, ends),
            slab(tail, first, ends[owner]),
            jax.device_put(owner.astype(np.uint32)),
        )


def lay_out_traced(rows: Array, columns: Array, shape: tuple[int, int]) -> Layout:
    """The layout of a pattern that is not known until run time: each entry is its own chunk."""
    inside = (rows < shape[0]) & (columns < shape[1])
    source = jnp.where(inside, jnp.arange(rows.size, dtype=jnp.int32), rows.size)
    owner, index = (jnp.where(inside, v, 0).astype(jnp.uint32) for v in (rows, columns))
    head = Slab(jnp.zeros((0, shape[0]), jnp.uint32), jnp.zeros((0, shape[0]), jnp.int32))
    return Layout(head, Slab(index[None], source[None]), owner)


def is_symmetric(pattern: Pattern) -> bool:
    """Whether the pattern is its own transpose, so that its two layouts have the same slots."""
    rows, columns = pattern.rows.astype(np.int64), pattern.columns.astype(np.int64)
    return np.array_equal(np.sort(rows << 32 | columns), np.sort(columns << 32 | rows))

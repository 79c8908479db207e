"""The layout of a large sparse matrix whose rows do not fit a head, for a CPU.

A scatter runs on one core, and a wide row reads from all over x. So here the chunks are narrow, lie
in the order in which they sweep over x, and are added up by further gathers, the *folds*.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .layout import (
    NARROW,
    WIDEST,
    Entries,
    Fold,
    Layout,
    Widths,
    cheapest_widths,
    count_chunks,
    lay_out,
    plain_widths,
)
from .pattern import ranks

# A scatter of fewer chunks than this loses less time than the folds take to lay out and compile.
MANY_CHUNKS = 2**16
# A matrix is scattered if more than this share of the gaps in its rows are a stretch or longer.
SCATTERED = 0.4
# What it costs to store and fold a chunk, in slots.
FOLD_COST = 1
# What it costs to scatter a chunk of a fold, in the slots of a fold, which hold no values.
SCATTER_COST = 16
# The rows that hold this many chunks sweep over x together, in stretches of so many columns.
SWEEP, STRETCH = 2**18, 2**12


def pays(entries: Entries, plain: Widths) -> bool:
    """Whether a plain layout of these widths would have a long scatter."""
    return count_chunks(entries.lengths, *plain).sum() > MANY_CHUNKS


def _widths(entries: Entries) -> Widths:
    """The widths of head and tail that make the product cheapest; at a tie, the wider tail."""
    scattered = np.mean(np.diff(entries.columns[entries.order]) >= STRETCH) > SCATTERED
    # Scattered entries miss the cache in the head, which follows no sweep, and in a wide chunk.
    head_cost, widest = (2, NARROW) if scattered else (1, WIDEST)

    def cost(head: int, tail: int, chunks: int) -> tuple[int, int]:
        return head_cost * head * entries.lengths.size + chunks * (tail + FOLD_COST), -tail

    return cheapest_widths(entries.lengths, cost, widest)


def _fold(owner: np.ndarray, size: int) -> Fold:
    """The fold that adds each number to its `owner`, one of `size` sums."""
    numbers = np.arange(owner.size, dtype=np.int32)
    ones = Entries.sort(owner, numbers, (size, owner.size))
    head, tail, rows = lay_out(ones, plain_widths(ones.lengths, SCATTER_COST), for_cpu=True)
    indices = head.source, tail.source, rows
    return Fold(*(jax.device_put(np.asarray(index, np.uint32)) for index in indices))


def _folds(owner: np.ndarray, has_chunks: np.ndarray) -> tuple[Fold, ...]:
    """If few rows have chunks, one fold sums those rows alone and a second deals the sums out."""
    long = np.flatnonzero(has_chunks).astype(np.int32)
    if 2 * long.size > has_chunks.size:
        return (_fold(owner, has_chunks.size),)
    places = np.full(has_chunks.size, long.size, np.int32)
    places[long] = np.arange(long.size)
    nothing = jnp.zeros((1, 0), jnp.uint32)
    deal = Fold(jax.device_put(places[None].astype(np.uint32)), nothing, nothing[0])
    return _fold(places[owner], long.size + 1), deal


def lay_out_folded(entries: Entries) -> Layout:
    """The head takes the end of each row, where the slacks usually are. The last chunk is empty."""
    (head, tail), starts = _widths(entries), entries.starts
    cuts = np.maximum(entries.ends - head, starts)
    chunks = count_chunks(entries.lengths, head, tail)
    owner = np.repeat(np.arange(chunks.size, dtype=np.int32), chunks)
    first = starts[owner] + ranks(chunks) * tail
    end = np.minimum(first + tail, cuts[owner])

    # In the order of their last columns, chunks read only what the sweep has just brought in. The
    # even sweeps come first, so that threads, which take equal parts, get rows of every kind.
    sweep = (np.cumsum(chunks, dtype=np.int32) - chunks)[owner] // SWEEP
    turns = np.lexsort((entries.columns[entries.order[end - 1]] // STRETCH, sweep, sweep % 2))
    first, end = np.pad(first[turns], (0, 1)), np.pad(end[turns], (0, 1))
    return Layout(
        entries.slab(head, cuts, entries.ends, row_by_row=head > NARROW),
        entries.slab(tail, first, end, row_by_row=tail >= NARROW),
        _folds(owner[turns], chunks > 0),
    )

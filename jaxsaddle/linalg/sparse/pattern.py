"""Where the entries of a sparse matrix lie."""

import hashlib

import numpy as np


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


def ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each count in turn, in the counts' dtype."""
    result = np.arange(counts.sum(), dtype=counts.dtype)
    result -= np.repeat(np.cumsum(counts, dtype=counts.dtype) - counts, counts)
    return result


def is_symmetric(pattern: Pattern) -> bool:
    """Whether the pattern is its own transpose, so that its two layouts have the same slots."""
    rows, columns = pattern.rows.astype(np.int64), pattern.columns.astype(np.int64)
    return np.array_equal(np.sort(rows << 32 | columns), np.sort(columns << 32 | rows))

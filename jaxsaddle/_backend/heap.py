"""Handing freed memory back to the system.

glibc keeps freed blocks of up to 32 MB for the thread that freed them. What laying out, compiling
and posing a program leave behind is larger than the program, and the solve, which runs on other
threads, cannot use it again.
"""

import ctypes
import sys
import time

import jax
from jaxtyping import PyTree

from .._util.checks import is_traced

# After work on fewer numbers than this there is too little to be worth a walk over the heap.
WORTHWHILE = 100_000
# XLA frees its scratch space just after it announces the results. It gets these seconds a number.
GRACE = 5e-10

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release(numbers: int, results: PyTree) -> None:
    """Wait for `results`, which took work on so many `numbers`, and give back what that freed."""
    if _trim is not None and numbers > WORTHWHILE and not is_traced(results):
        jax.block_until_ready(results)
        time.sleep(GRACE * numbers)
        _trim(ctypes.c_size_t(0))

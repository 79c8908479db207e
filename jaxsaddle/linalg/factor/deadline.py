"""A time limit for planning. Plans are cached by their arguments, so it cannot be one of them."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_deadline = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def at(moment: float) -> Iterator[None]:
    """In this block, planning raises `TimeoutError` once `time.monotonic()` is past `moment`."""
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


def check() -> None:
    if time.monotonic() > _deadline.get():
        raise TimeoutError

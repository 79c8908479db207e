"""Tracing and lowering with less overhead. Together these are a fifth of a small first call."""

import contextlib
import gc
import threading
from collections.abc import Iterator

import jax

_FRAMES = "jax_traceback_in_locations_limit"
# Both settings belong to the process, so one caller at a time changes them.
_turn = threading.Lock()


@contextlib.contextmanager
def lean() -> Iterator[None]:
    """Put off collecting cycles, and hand XLA no Python traceback with each operation.

    Tracing makes so many objects that the collector would walk over all of JAX's own.
    """
    with contextlib.ExitStack() as undo:
        if _turn.acquire(blocking=False):
            undo.callback(_turn.release)
            undo.callback(jax.config.update, _FRAMES, getattr(jax.config, _FRAMES))
            jax.config.update(_FRAMES, 0)
            if gc.isenabled():
                undo.callback(gc.enable)
                gc.disable()
        yield

"""Watching a solve from the host: a progress bar, a time limit and Ctrl-C."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .loop import State, Task
from .status import Status

SLICE_SECONDS = 0.1


class ProgressBar:
    """A bar on standard error, or a widget in Jupyter, that opens at the first update."""

    def __init__(self) -> None:
        self._bar: Any = None

    def show(self, steps: Array, max_steps: Array, residual: Array, status: Array) -> None:
        from tqdm.auto import tqdm  # Slow to import, and it may warn about widgets.

        if self._bar is None:
            self._bar = tqdm(total=int(max_steps), unit="step")
        ended = Status(int(status)) != Status.running
        note = f"residual {float(residual):.1e}" + (f", {Status(int(status))}" if ended else "")
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(int(steps) - self._bar.n)
        if ended:
            self._bar.total = self._bar.n
            self._bar.close()
            self._bar = None


def traced_progress(task: Task) -> Callable[[State], None]:
    """A bar for use under `jit`. It is the only host callback that a solve can hold."""
    bar = ProgressBar()
    return lambda s: jax.debug.callback(bar.show, s.steps, task.max_steps, s.residual, s.status)


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note the first Ctrl-C in an event; a second one raises as usual."""
    pressed = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield pressed
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)


def supervise(
    resume: Callable[[Task, State, Array], State],
    task: Task,
    state: State,
    progress: bool,
    time_limit: float | None,
) -> State:
    """Run the compiled loop in short slices. The steps are those of an unwatched solve."""
    bar, length = ProgressBar(), 1
    deadline = time.monotonic() + (float("inf") if time_limit is None else time_limit)
    with _deferred_interrupt() as pressed:
        while int(state.status) == Status.running:
            before, began = int(state.steps), time.monotonic()
            state = resume(task, state, jnp.int32(min(before + length, 2**31 - 1)))
            taken, now = int(state.steps) - before, time.monotonic()
            length = 1 + int(taken * min(SLICE_SECONDS / (now - began + 1e-9), 8))
            if int(state.status) == Status.running and (pressed.is_set() or now >= deadline):
                cause = Status.interrupted if pressed.is_set() else Status.time_limit
                state = dataclasses.replace(state, status=jnp.int32(cause))
            if progress:
                bar.show(state.steps, task.max_steps, state.residual, state.status)
    return state

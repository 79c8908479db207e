"""Compiling and running a task: to its end, under watch, or a few steps at a time."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._backend.sharding import automatic
from .._util.checks import known
from . import loop, monitor, options
from .problem import Point
from .solution import Solution
from .status import Status

_jit: Callable[[Callable], Callable] = functools.cache(eqx.filter_jit)
_begin, _resume, _conclude = _jit(loop.begin), _jit(loop.iterate), _jit(loop.conclude)


@automatic
def _solve_with_state(task: loop.Task, start: Point, history: bool) -> tuple[Solution, loop.State]:
    state = loop.iterate(task, loop.begin(task, start, history))
    return loop.conclude(task, state), state


def run_resumably(
    task: loop.Task,
    start: Point | loop.State,
    history: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
    jit: Callable[[Callable], Callable] = _jit,
) -> tuple[Solution, loop.State]:
    """Solve a task that is not traced. Given more steps, it can go on from the last state."""
    time_limit = options.seconds(time_limit)
    watched = progress or time_limit is not None
    if watched and not all(map(known, jax.tree.leaves((task, start)))):
        # Each would pause by its own clock, and they would wait for each other for ever.
        raise ValueError("`time_limit` and `progress` cannot work across several processes")
    if isinstance(start, loop.State):
        state = dataclasses.replace(start, status=jnp.int32(Status.running))
    elif watched:
        state = jit(loop.begin)(task, start, bool(history))
    else:
        return jit(_solve_with_state)(task, start, bool(history))
    if watched:
        state = monitor.supervise(jit(loop.iterate), task, state, progress, time_limit)
    else:
        state = jit(loop.iterate)(task, state)
    return jit(loop.conclude)(task, state), state


class Run(eqx.Module):
    """A solve that is stepped by hand. It is a pytree, so Equinox can save and load it."""

    task: loop.Task
    state: loop.State

    @staticmethod
    def begin(task: loop.Task, start: Point, history: bool = False) -> "Run":
        return Run(task, _begin(task, start, bool(history)))

    @property
    def done(self) -> Array:
        return self.state.status != Status.running.value

    @property
    def solution(self) -> Solution:
        """The best point so far. Its status is `running` until the solve ends."""
        return _conclude(self.task, self.state)


def step(run: Run, steps: ArrayLike = 1) -> Run:
    """Go on for `steps` more steps, rounded up to whole blocks, or until the solve ends.

    However a solve is divided into calls, it takes the same steps, bit for bit.

    >>> import jaxsaddle as js
    >>> run = js.init(lambda x, y: (x - 1) * y, 0.0, 0.0)
    >>> while not run.done:
    ...     run = js.step(run, 100)
    >>> round(float(run.solution.x), 3)
    1.0
    """
    if not isinstance(run, Run):
        raise TypeError(f"`run` must be the result of `init` or `step`, not {type(run).__name__}")
    until = run.state.steps + options.step_count(steps, "steps")
    return dataclasses.replace(run, state=_resume(run.task, run.state, until))

"""Running a task: the same steps to the same status under `jit`, under `vmap` and outside both.

Outside them the host alternates the loop with the solver's second stage, which is then compiled
only if it is needed, and can watch the clock and the keyboard.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend import compiler
from .._backend.sharding import automatic
from .._util.checks import is_traced, known
from . import loop, monitor, options
from .problem import Point
from .solution import Solution
from .status import Status

Jit = Callable[[Callable], Callable]
# Up to this step a tiny problem runs code that is quick to compile; then better code pays.
BRIEF = 2000
_NEVER = np.int32(2**31 - 1)


@automatic
def _solve(task: loop.Task, start: Point, history: bool) -> tuple[Solution, loop.State]:
    def whole() -> tuple[Solution, loop.State]:
        state = loop.iterate(task, loop.begin(task, start, history))
        return loop.conclude(task, state), state

    return task.solver.fuse(task.problem, whole)


@automatic
def _first_stage(
    task: loop.Task, state: loop.State, until: Array
) -> tuple[Solution, loop.State, Array]:
    state, slow = task.solver.fuse(task.problem, lambda: loop.first_stage(task, state, until))
    return loop.conclude(task, state), state, slow


def resume(
    task: loop.Task,
    state: loop.State,
    until: Any = _NEVER,
    jit: Jit = compiler.jit,
) -> tuple[Solution | None, loop.State]:
    """`loop.iterate`, and the solution if it came at no cost."""
    if is_traced(task, state, until) or not all(map(known, jax.tree.leaves(state))):
        return None, jit(loop.iterate)(task, state, until)
    while True:
        brief = jit is compiler.jit and int(state.steps) < BRIEF
        stage, pause = (compiler.briefly, min(int(until), BRIEF)) if brief else (jit, int(until))
        solution, state, slow = stage(_first_stage)(task, state, np.int32(pause))
        if slow:
            state = jit(loop.second_stage)(task, state)
        if int(state.status) != Status.running or int(state.steps) >= int(until):
            return None if slow else solution, state


def run_resumably(
    task: loop.Task,
    start: Point | loop.State,
    history: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
    jit: Jit = compiler.jit,
) -> tuple[Solution, loop.State]:
    """Solve a task that is not traced. Given more steps, it can go on from the last state."""
    time_limit = options.seconds(time_limit)
    watched = progress or time_limit is not None
    if watched and not all(map(known, jax.tree.leaves((task, start)))):
        # Each would pause by its own clock, and they would wait for each other for ever.
        raise ValueError("`time_limit` and `progress` cannot work across several processes")
    if isinstance(start, loop.State):
        state = dataclasses.replace(start, status=jnp.int32(Status.running))
    elif watched or task.solver.refiner(task.problem) is not None:
        state = compiler.briefly(loop.begin)(task, start, bool(history))
    else:
        return jit(_solve)(task, start, bool(history))
    solution = None
    if watched:
        go_on = lambda task, state, until: resume(task, state, until, jit)[1]
        state = monitor.supervise(go_on, task, state, progress, time_limit)
    else:
        solution, state = resume(task, state, jit=jit)
    return solution or jit(loop.conclude)(task, state), state

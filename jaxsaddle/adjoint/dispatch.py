"""Running a task to its end, through an adjoint if it may be differentiated."""

from typing import Any

import jax
import jax.numpy as jnp

from .._backend import compiler
from .._backend.sharding import automatic
from .._util.checks import is_differentiated, is_staged, is_traced
from .._util.tree import constant
from ..core import loop, monitor, options
from ..core.driver import Jit, run_resumably
from ..core.problem import Point
from ..core.solution import Solution
from .base import AbstractAdjoint, AbstractFinalAdjoint
from .implicit import ImplicitAdjoint


@automatic
def _solve(
    task: loop.Task, start: Point, adjoint: AbstractAdjoint, history: bool, progress: bool
) -> Solution:
    return adjoint.solve(task, start, history, monitor.traced_progress(task) if progress else None)


@automatic
def _search(task: loop.Task, start: Point, adjoint: AbstractFinalAdjoint, history: bool) -> Any:
    return adjoint.search(task, start, history, None)


@automatic
def _differentiate(task: loop.Task, end: Any, adjoint: AbstractFinalAdjoint) -> Solution:
    return adjoint.differentiate(task, end)


def _apart(task: loop.Task, start: Point, adjoint: Any, history: bool, jit: Jit) -> Solution:
    """Under `grad` without `jit`, the loop runs on plain numbers and is compiled as for them."""
    plain = lambda v: jnp.asarray(constant(v)) if isinstance(v, jax.core.Tracer) else v
    fixed, start, own = jax.tree.map(plain, (task, start, adjoint))
    if type(adjoint) is ImplicitAdjoint and not is_traced(fixed, start):
        end = run_resumably(fixed, start, history, jit=jit)[1]
    else:
        end = compiler.jit(_search)(fixed, start, own, history)
    return compiler.jit(_differentiate)(task, end, adjoint)


def run_task(
    task: loop.Task,
    start: Point,
    *,
    adjoint: AbstractAdjoint | None = None,
    history: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
    jit: Jit = compiler.jit,
) -> Solution:
    """Solve to the end, in one compiled call under `jit` or `vmap`."""
    adjoint = ImplicitAdjoint() if adjoint is None else adjoint
    if not isinstance(adjoint, AbstractAdjoint):
        raise TypeError(f"`adjoint` must be one such as `ImplicitAdjoint()`, not {adjoint!r}")
    time_limit = options.seconds(time_limit)
    watched = progress or time_limit is not None
    if (watched or type(adjoint) is ImplicitAdjoint) and not is_traced(task, start):
        return run_resumably(task, start, history, progress, time_limit, jit)[0]
    if time_limit is not None:
        raise ValueError("`time_limit` cannot work under jit, vmap or grad; use `max_steps`")
    adjoint = adjoint.bind(task)
    is_final = type(adjoint).solve is AbstractFinalAdjoint.solve
    if is_final and not (progress or is_staged()) and is_differentiated(task, start):
        return _apart(task, start, adjoint, bool(history), jit)
    return jit(_solve)(task, start, adjoint, bool(history), bool(progress))

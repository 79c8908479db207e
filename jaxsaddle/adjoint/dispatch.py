"""Running a task to its end, through an adjoint if it may be differentiated."""

from .._backend import compiler
from .._backend.sharding import automatic
from .._util.checks import is_traced
from ..core import loop, monitor, options
from ..core.driver import Jit, run_resumably
from ..core.problem import Point
from ..core.solution import Solution
from .base import AbstractAdjoint
from .implicit import ImplicitAdjoint


@automatic
def _solve(
    task: loop.Task, start: Point, adjoint: AbstractAdjoint, history: bool, progress: bool
) -> Solution:
    return adjoint.solve(task, start, history, monitor.traced_progress(task) if progress else None)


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
    """Solve to the end, in one compiled call if the task is traced."""
    adjoint = ImplicitAdjoint() if adjoint is None else adjoint
    if not isinstance(adjoint, AbstractAdjoint):
        raise TypeError(f"`adjoint` must be one such as `ImplicitAdjoint()`, not {adjoint!r}")
    time_limit = options.seconds(time_limit)
    watched = progress or time_limit is not None
    if (watched or type(adjoint) is ImplicitAdjoint) and not is_traced(task, start):
        return run_resumably(task, start, history, progress, time_limit, jit)[0]
    if time_limit is not None:
        raise ValueError("`time_limit` cannot work under jit, vmap or grad; use `max_steps`")
    return jit(_solve)(task, start, adjoint.bind(task), bool(history), bool(progress))

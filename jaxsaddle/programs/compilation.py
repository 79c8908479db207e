"""Running a program's task, in a few large kernels where its steps are known to fit in them."""

from typing import Any

from .._backend.compiler import jit_kernels
from .._util.checks import is_traced
from ..adjoint import ImplicitAdjoint, dispatch
from ..core import driver
from ..core.loop import State, Task
from ..core.problem import Point
from ..method.adaptive import Adaptive
from ..method.classic import Classic
from ..method.perturbations import GradientStep
from .problem import ProgramProblem


def _fits_kernels(task: Task, options: dict[str, Any]) -> bool:
    if type(task.problem) is not ProgramProblem:
        return True  # The factored metric makes no kernels, and gains from the options alone.
    solver = task.solver
    classic = type(solver) is Classic and type(solver.perturbation) is GradientStep
    usual = classic or type(solver) is Adaptive
    return usual and not options.get("history") and options.get("adjoint") is None


def is_implicit(adjoint: object) -> bool:
    return adjoint is None or type(adjoint) is ImplicitAdjoint


def run_task(task: Task, start: Point | State, **options: Any) -> tuple[Any, State | None]:
    """The solution, and the state to go on from unless the solve may be differentiated.

    It is by way of `jit_kernels` if the steps are those known to fit in a kernel.
    """
    if _fits_kernels(task, options):
        options["jit"] = jit_kernels
    if is_implicit(adjoint := options.pop("adjoint", None)) and not is_traced(task, start):
        return driver.run_resumably(task, start, **options)
    assert isinstance(start, Point)
    return dispatch.run_task(task, start, adjoint=adjoint, **options), None


def precompile(task: Task, start: Point, options: dict[str, Any]) -> None:
    """Compile what `run_task` will call, from shapes alone, if that is one fused function."""
    unwatched = not options.get("progress") and options.get("time_limit") is None
    if unwatched and _fits_kernels(task, options):
        driver.run_resumably(task, start, jit=lambda function: jit_kernels(function).compile)

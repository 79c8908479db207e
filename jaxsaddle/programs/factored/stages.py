"""Choosing the metric of a program's solve, and trying the other one when it does not finish."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._backend import compiler
from ..._util import tree
from ..._util.checks import is_traced
from ...adjoint.dispatch import run_task
from ...core.history import CAPACITY, History
from ...core.loop import TELLING_ERROR, State, Task
from ...core.options import step_count
from ...core.problem import Point
from ...core.status import Status
from ...linalg.factor.elimination import Elimination
from ...linalg.factor.plan import Plan
from .. import fusion
from ..data import Data
from ..solution import ProgramSolution
from . import choice

METRICS = ("auto", "diagonal", "factored")
# The steps that a factored solve usually needs, and the most that it gets if it was not asked for.
USUAL_STEPS, MOST_STEPS = 200, 10_000
# As a second try it gets fewer: the diagonal metric may yet find a ray, which a factor seldom does.
SECOND_TRY = 5000
# The diagonal steps before a second loop is compiled.
PATIENCE = 20_000
# The second try may take this many times as long as `max_steps` diagonal steps would.
OVERRUN = 4

# The factor of a stage; `None` for the diagonal metric.
Factor = Plan | Elimination | None


def first_factor(
    data: Data, task: Task, metric: str, choose: Callable[[Data], Factor] = choice.cheapest
) -> Factor:
    """The factor that a solve starts with. `choose` picks it if the user asked for one."""
    if not isinstance(metric, str) or metric not in METRICS:
        raise ValueError(f"`metric` must be one of {', '.join(map(repr, METRICS))}, not {metric!r}")
    if metric != "factored":
        wanted = metric == "auto" and data.Q is not None and choice.obstacle(data, task) is None
        return choice.cheap_band(data) if wanted else None
    if (obstacle := choice.obstacle(data, task)) is None and (plan := choose(data)):
        return plan
    reason = obstacle or "the factor would be too large"
    raise ValueError(f"`metric='factored'` cannot be used: {reason}")


def first_stage(data: Data, task: Task, start: Point, metric: str) -> tuple[Task, Point]:
    """The task with the metric that a `Run` uses. `task` has the diagonal one."""
    # A saved run holds a band wherever there is one.
    plan = first_factor(data, task, metric, lambda data: choice.band(data) or choice.cheapest(data))
    return choice.with_factor(data, task, start, plan)


def _schedule(data: Data, task: Task) -> Iterator[tuple[Factor, int]]:
    """The factor of each stage, and the most steps that it takes.

    It is lazy: no order is sought for a sparse factor until the diagonal metric has failed.
    """
    total = int(task.max_steps)
    if plan := first_factor(data, task, "auto"):
        yield plan, MOST_STEPS
    elif total > PATIENCE and choice.obstacle(data, task) is None:
        most = total - min(SECOND_TRY, total // 10)
        yield None, min(PATIENCE, most)
        plan = choice.cheapest(data)
        slowdown = plan.price.slowdown if plan else np.inf
        if (steps := int(min(OVERRUN * total / slowdown, SECOND_TRY))) >= USUAL_STEPS:
            # A dear factor waits until the diagonal metric has had the time that it would take.
            if (more := int(min(USUAL_STEPS * slowdown, most)) - PATIENCE) > 0:
                yield None, more
            yield plan, steps
    yield None, total


def _join_histories(before: ProgramSolution, after: ProgramSolution) -> History | None:
    if before.history is None or after.history is None:
        return None
    histories = before.history, after.history
    first, second = (dataclasses.replace(h.trimmed(), path=None) for h in histories)
    second = dataclasses.replace(
        second,
        steps=second.steps + int(before.steps),
        restarts=second.restarts + first.restarts.max(initial=0),
    )

    def column(early: np.ndarray, late: np.ndarray) -> Array:
        both = np.concatenate([early, late])
        both = both[:: 1 + (both.size > CAPACITY)]
        return jnp.asarray(np.pad(both, (0, CAPACITY - both.size)))

    return tree.map(column, first, second)


def _join(before: ProgramSolution, after: ProgramSolution) -> ProgramSolution:
    """The better point of two stages in a row, with the work of both."""
    ended = after.status in (Status.converged, Status.infeasible, Status.unbounded)
    better = after if ended or after.residual <= before.residual else before
    return dataclasses.replace(
        better,
        code=after.code,
        steps=before.steps + after.steps,
        evaluations=before.evaluations + after.evaluations,
        history=_join_histories(before, after),
    )


def _run(
    data: Data, task: Task, start: Any, plan: Factor, options: dict[str, Any]
) -> tuple[Any, State | None]:
    if plan is None:
        return fusion.run_task(task, start, **options)
    return run_task(
        *choice.with_factor(data, task, start, plan), **options, jit=compiler.jit_kernels
    ), None


def run(
    data: Data, task: Task, start: Point, metric: str, options: dict[str, Any]
) -> ProgramSolution:
    """Solve `task`, which has the diagonal metric, with the `metric` that the user chose.

    Outside `jit`, `vmap` and `grad`, "auto" turns to the other metric if the first does not
    finish, so that a second loop is compiled only for the programs that need it.
    """
    if metric != "auto" or is_traced(task, start):
        return _run(data, task, start, first_factor(data, task, metric), options)[0]

    # The diagonal metric goes on where it paused, and its new result replaces its old, the first.
    results: list[ProgramSolution] = []
    left, solution, paused = int(task.max_steps), None, None
    for plan, steps in _schedule(data, task):
        began, steps = time.monotonic(), min(steps, left)
        point: Point | State = start
        if plan is None and paused is not None:
            point, steps, results = paused, steps + int(paused.steps), results[1:]
        elif solution is not None and solution.residual < TELLING_ERROR:
            point = Point(solution.x, solution.y * (-1 if data.maximize else 1))
        stage = dataclasses.replace(task, max_steps=step_count(steps, "max_steps"))
        result, state = _run(data, stage, point, plan, options)
        results, paused = [*results, result], state or paused
        solution = functools.reduce(_join, results)
        left = int(task.max_steps) - int(solution.steps)
        broke = plan and result.status in (Status.diverged, Status.nonfinite)
        if left <= 0 or not (result.status == Status.max_steps or broke):
            break
        if (limit := options.get("time_limit")) is not None:
            options = options | {"time_limit": max(limit - (time.monotonic() - began), 0)}
    assert solution is not None
    return solution

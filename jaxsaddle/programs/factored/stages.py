"""Choosing the metric of a program's solve, and trying the other one when it does not finish."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import tree
from ...history import CAPACITY, History
from ...loop import TELLING_ERROR, Task
from ...method.adaptive import Adaptive
from ...options import step_count
from ...problem import Point
from ...run import is_traced, run_task
from ...status import Status
from .. import fusion
from ..data import Data
from ..matrix import Matrix, SparseMatrix, entries
from ..problem import ProgramProblem
from ..solution import ProgramSolution
from .normal import NormalMatrix
from .plan import Plan, Structure, Targets, make_plan, make_targets, structure
from .problem import FactoredProblem

METRICS = ("auto", "diagonal", "factored")
# A QP starts with the factored metric if a step then takes at most this many times as long.
CHEAP = 8
# The steps that a factored solve usually needs, and the most that it gets if it was not asked for.
USUAL_STEPS, MOST_STEPS = 200, 10_000
# The diagonal steps before a second loop is compiled. LPs gain less from a factor than QPs do.
PATIENCE, LP_PATIENCE = 20_000, 90_000
# The second try may take this many times as long as `max_steps` diagonal steps would.
OVERRUN = 4


def _on_one_device(data: Data) -> bool:
    def devices(leaf: Any) -> int:
        if isinstance(leaf, jax.core.Tracer):
            return jax.typeof(leaf).sharding.mesh.size
        return len(leaf.sharding.device_set) if isinstance(leaf, jax.Array) else 1

    return all(devices(leaf) <= 1 for leaf in jax.tree.leaves((data.Q, data.A)))


def _structures(data: Data) -> tuple[Structure, Structure, int, int]:
    return structure(data.Q), structure(data.A), data.A.shape[0], data.A.shape[1]


def _obstacle(data: Data, task: Task) -> str | None:
    """Why the factored metric cannot be used."""

    def readable(matrix: Matrix | None) -> bool:
        if isinstance(matrix, SparseMatrix):
            return matrix.pattern is not None
        return matrix is None or eqx.is_array(matrix)

    if not isinstance(task.solver, Adaptive):
        return "it needs the solver `Adaptive()`"
    if not (readable(data.Q) and readable(data.A) and _on_one_device(data)):
        return "it needs matrices on one device, with a sparsity pattern that is not traced"
    if make_plan(*_structures(data)) is None:
        return "the factor would be too large"
    return None


@fusion.jit
def _wrap(
    problem: ProgramProblem, start: Point, Q: Any, A: Any, targets: Targets, sizes: tuple[int, ...]
) -> tuple[FactoredProblem, Point]:
    blocks, width, solve_passes, factor_passes = sizes
    Q, A = jax.lax.stop_gradient(jax.tree.map(lambda a: jnp.asarray(a, start.x.dtype), (Q, A)))
    Q = None if Q is None else problem.form.sign * Q
    normal = NormalMatrix(Q, A, targets, blocks, width)
    return FactoredProblem.wrap(problem, start, normal, (solve_passes, factor_passes))


def _factored(data: Data, task: Task, start: Point) -> tuple[Task, Point]:
    plan, targets = _plan(data), make_targets(*_structures(data))
    sizes = plan.blocks, plan.width, plan.solve_passes, plan.factor_passes
    Q = None if data.Q is None else entries(data.Q)
    problem, start = _wrap(task.problem, start, Q, entries(data.A), targets, sizes)
    return dataclasses.replace(task, problem=problem), start


def _plan(data: Data) -> Plan:
    plan = make_plan(*_structures(data))
    assert plan is not None
    return plan


def _starts_factored(data: Data, task: Task, metric: str) -> bool:
    if not isinstance(metric, str) or metric not in METRICS:
        raise ValueError(f"`metric` must be one of {', '.join(map(repr, METRICS))}, not {metric!r}")
    if metric == "factored" and (obstacle := _obstacle(data, task)):
        raise ValueError(f"`metric='factored'` cannot be used: {obstacle}")
    if metric != "auto" or data.Q is None:
        return metric == "factored"
    return _obstacle(data, task) is None and _plan(data).slowdown <= CHEAP


def first_stage(data: Data, task: Task, start: Point, metric: str) -> tuple[Task, Point]:
    """The task with the metric that the solve starts with. `task` has the diagonal one."""
    return _factored(data, task, start) if _starts_factored(data, task, metric) else (task, start)


def _schedule(data: Data, task: Task) -> Iterator[tuple[bool, int]]:
    """Whether each stage is factored, and the most steps that it takes.

    It is lazy: an LP's pattern is not even read until the diagonal metric has failed.
    """
    total = int(task.max_steps)
    reserve = min(MOST_STEPS, total // 10)
    if _starts_factored(data, task, "auto"):
        yield True, MOST_STEPS
    elif total > PATIENCE and isinstance(task.solver, Adaptive):

        def allowance() -> int:
            steps = 0.0 if _obstacle(data, task) else OVERRUN * total / _plan(data).slowdown
            return int(min(steps, MOST_STEPS)) if steps >= USUAL_STEPS else 0

        if data.Q is None:
            yield False, min(LP_PATIENCE, total - reserve)
        elif allowance():
            yield (
                False,
                int(min(max(USUAL_STEPS * _plan(data).slowdown, PATIENCE), total - reserve)),
            )
        if steps := allowance():
            yield True, steps
    yield False, total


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


def _run(data: Data, task: Task, start: Point, factored: bool, options: dict[str, Any]) -> Any:
    if not factored:
        return fusion.run_task(task, start, **options)
    return run_task(*_factored(data, task, start), **options, jit=fusion.jit)


def run(
    data: Data, task: Task, start: Point, metric: str, options: dict[str, Any]
) -> ProgramSolution:
    """Solve `task`, which has the diagonal metric, with the `metric` that the user chose.

    Outside `jit`, `vmap` and `grad`, "auto" turns to the other metric if the first does not
    finish, so that a second loop is compiled only for the programs that need it.
    """
    if metric != "auto" or is_traced(task, start):
        return _run(data, task, start, _starts_factored(data, task, metric), options)

    left, solution = int(task.max_steps), None
    for factored, steps in _schedule(data, task):
        began, point = time.monotonic(), start
        if not factored and solution is not None and solution.residual < TELLING_ERROR:
            point = Point(solution.x, solution.y * (-1 if data.maximize else 1))
        stage = dataclasses.replace(task, max_steps=step_count(min(steps, left), "max_steps"))
        result = _run(data, stage, point, factored, options)
        solution = result if solution is None else _join(solution, result)
        left -= int(result.steps)
        broke = factored and result.status in (Status.diverged, Status.nonfinite)
        if left <= 0 or not (result.status == Status.max_steps or broke):
            break
        if (limit := options.get("time_limit")) is not None:
            options = options | {"time_limit": max(limit - (time.monotonic() - began), 0)}
    assert solution is not None
    return solution

"""Running the stages of a program's solve from the host, which compiles each when it is reached."""

import dataclasses
import functools
import math
import time
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._backend import compiler
from ..._util.checks import is_traced
from ...core.loop import TELLING_ERROR, State, Task
from ...core.options import seconds, step_count
from ...core.problem import Point
from ...core.status import Status
from ...linalg.factor import deadline
from ..compilation import is_implicit, run_task
from ..data import Data
from ..solution import ProgramSolution
from . import choice, schedule, traced


def run(
    data: Data, task: Task, start: Point, metric: str, options: dict[str, Any]
) -> ProgramSolution:
    """Solve `task`, which has the diagonal metric, with the `metric` that the user chose."""
    stages = schedule.stages(data, task, metric, is_implicit(options["adjoint"]))
    if is_traced(task, start):
        return traced.run(data, task, start, list(stages), options)

    limit = seconds(options["time_limit"])
    end = time.monotonic() + (math.inf if limit is None else limit)
    # The diagonal metric goes on where it paused, and its new result replaces its old, the first.
    results: list[ProgramSolution] = []
    left, solution, paused = int(task.max_steps), None, None
    while True:
        point: Point | State = start
        if solution is not None and solution.residual < TELLING_ERROR:
            point = Point(solution.x, solution.y * (-1 if data.maximize else 1))
        try:
            with deadline.at(end):
                if (coming := next(stages, None)) is None:
                    return solution  # type: ignore[return-value]
                factor, steps = coming
                stage, point = choice.with_factor(data, task, point, factor)  # type: ignore[arg-type]
        except TimeoutError:
            if solution is not None:
                return dataclasses.replace(solution, code=jnp.int32(Status.time_limit))
            stage, factor, steps, end = task, None, left, 0  # One block gives a point to report.
        except KeyboardInterrupt:
            if solution is None or (limit is None and not options["progress"]):
                raise
            return dataclasses.replace(solution, code=jnp.int32(Status.interrupted))

        steps = min(steps, left)
        if factor is None and paused is not None:
            point, steps, results = paused, steps + int(paused.steps), results[1:]
        stage = dataclasses.replace(stage, max_steps=step_count(steps, "max_steps"))
        remaining = None if limit is None else max(end - time.monotonic(), 0)
        result, state = run_task(stage, point, **options | {"time_limit": remaining})
        results.append(result)
        paused = paused if factor else state
        solution = functools.reduce(compiler.jit(schedule.join), results)
        left = int(task.max_steps) - int(solution.steps)
        if left <= 0 or not schedule.unfinished(np.asarray(result.code), factor is not None):
            return solution

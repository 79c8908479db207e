"""Runs of 0.1.0 whose problems are now rewritten: a kinked L, or a large `Polyhedron` or `Affine`.

Their files hold none of the added variables. So they are read into the shapes that the problem had
before, and a new run begins at their point.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...core import loop
from ...core.options import step_count
from ...core.problem import Point
from ...core.run import Run, step
from ...core.status import Status
from ...functions.rewrite import kinks
from ...functions.rewrite.base import AbstractRewriting
from ...functions.rewrite.feasibility import FeasibilitySearch
from ...functions.rewrite.split import Split
from ...sets import Product, as_set
from . import leaves


def _without_kinks(run: Run) -> tuple[Any, Point]:
    return kinks.unlift(run.task.problem, run.state.best)  # type: ignore[arg-type]


def is_rewritten(run: Run) -> bool:
    """Whether the run has added variables, for a problem that 0.1.0 could state."""
    if not isinstance(getattr(run.task.problem, "function", None), AbstractRewriting):
        return False
    split = _without_kinks(run)[0].function
    links = (*split.links.x, *split.links.y) if isinstance(split, Split) else ()
    return not any(link.written or link.function is None for link in links)


def as_stored(run: Run) -> Run:
    """The run in the shapes of 0.1.0. Of a set that was split it has only the kept part."""
    (problem, point), solver = _without_kinks(run), run.task.solver
    if isinstance(split := problem.function, Split):
        point = Point(point.x.own, point.y.own)
        kept = lambda space, v: space.parts[0] if isinstance(space, Product) else as_set(None, v)
        problem, point = problem.rewritten(split.function, *map(kept, split.sets, point), point)
    solver = solver.solver if isinstance(solver, FeasibilitySearch) else solver
    task = dataclasses.replace(run.task, problem=problem, solver=solver)
    return Run(task, eqx.filter_eval_shape(loop.begin, task, point, run.state.history is not None))


def with_kept_sets(arrays: list[np.ndarray], run: Run, stored: Run) -> list[np.ndarray]:
    """`arrays`, which begin with a run, with the sets of `stored` if any was split."""
    problem: Any = stored.task.problem
    if not isinstance(_without_kinks(run)[0].function, Split):
        return arrays
    first, sets = len(leaves.named(problem.function)), leaves.to_numpy((problem.X, problem.Y))
    rest = list(leaves.named(stored).values())[first + len(sets) :]
    for end in range(first, len(arrays) - len(rest) + 1):
        if not any(map(leaves.misfit, arrays[end:], rest)):
            return [*arrays[:first], *sets.values(), *arrays[end:]]
    return arrays


def resumed(old: Run, like: Run) -> Run:
    """A run like `like` at the point of `old`, with its data and its count of steps."""
    (problem, start), best = _without_kinks(like), old.state.best
    if isinstance(problem.function, Split):
        problem = eqx.tree_at(lambda p: p.function.function, problem, old.task.problem.function)  # type: ignore[attr-defined]
        start = Point(start.x._replace(own=best.x), start.y._replace(own=best.y))
    else:
        problem, start = old.task.problem, best
    plan = getattr(like.task.problem.function, "plan", None)  # type: ignore[attr-defined]
    problem, start = kinks.lift(problem, start, "auto" if plan and plan.lifts else "keep")
    task = dataclasses.replace(old.task, problem=problem, solver=like.task.solver)

    # The first review belongs at step zero.
    paused = dataclasses.replace(task, max_steps=step_count(0, "max_steps"))
    state = step(Run.begin(paused, start, old.state.history is not None)).state
    goes_on = state.status == Status.max_steps.value
    state = dataclasses.replace(
        state,
        status=jnp.where(goes_on, jnp.int32(Status.running), state.status),
        steps=old.state.steps,
        evaluations=state.evaluations + old.state.evaluations,
    )
    return Run(task, state)

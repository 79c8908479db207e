"""The stages of a program's solve under `jit`, `vmap` and `grad`: all in one compiled program.

Each metric's loop is compiled once. The steps are those that `driver.run` takes from the host.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ..._backend.loops import while_flagged
from ..._util import tree
from ..._util.inline import where
from ...adjoint import ImplicitAdjoint
from ...adjoint.base import AbstractFinalAdjoint
from ...adjoint.batching import by_groups
from ...core import loop
from ...core.problem import Point
from ...core.status import Status
from ...linalg.factor.elimination import SymbolicFactor
from ..compilation import run_task
from ..data import Data
from ..shapes import Count, Flag
from ..solution import ProgramSolution
from ..tuning import Stages
from . import choice, schedule
from .problem import FactoredProblem


class _Progress(NamedTuple):
    state: loop.State  # of the first metric
    other: ProgramSolution  # of the other; blank until it has run
    other_is_last: Flag
    stage: Count  # the next one of the first metric
    go_on: Flag


class _Staged(AbstractFinalAdjoint):
    """Try the other metric where the first does not finish, and differentiate under the first."""

    implicit: ImplicitAdjoint
    factor: choice.Factorisation | None  # of the other metric
    own_steps: tuple[int, ...] = eqx.field(static=True)  # of each stage of the first metric
    turn: int = eqx.field(static=True)  # how many of those come before the other's stage
    other_steps: int = eqx.field(static=True)

    def _other(self, task: loop.Task, start: Point, steps: Count, history: bool) -> Any:
        problem: Any = task.problem
        if self.factor is None:
            problem, start = problem.program, problem.project(start)
        else:
            problem, start = choice.factored(problem, start, self.factor)
        task = dataclasses.replace(task, problem=problem, max_steps=steps)
        return loop.conclude(task, loop.iterate(task, loop.begin(task, start, history)))

    def search(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> _Progress:
        def advance(now: _Progress) -> _Progress:
            state, other, _, stage, _ = now
            left = task.max_steps - state.steps - other.steps
            until = state.steps + jnp.minimum(jnp.array(self.own_steps, jnp.int32)[stage], left)
            # Under `vmap`, a member that has ended also passes here, and must stay as it is.
            status = where(now.go_on, jnp.int32(Status.running), state.status)
            state = dataclasses.replace(state, status=status)
            state = loop.iterate(dataclasses.replace(task, max_steps=until), state, watch=watch)

            left = task.max_steps - state.steps - other.steps
            go_on = now.go_on & (left > 0) & schedule.unfinished(state.status, self.factor is None)
            due = go_on & (stage + 1 == self.turn)
            warm = tree.where(state.residual < loop.TELLING_ERROR, state.best, start)
            steps = where(due, jnp.minimum(self.other_steps, left), 0)
            other = _if_due(due, lambda: self._other(task, warm, steps, history), other)

            go_on &= ~due | (schedule.unfinished(other.code, True) & (other.steps < left))
            return _Progress(
                state, other, due, stage + 1, go_on & (stage + 1 < len(self.own_steps))
            )

        def iterate() -> _Progress:
            state = loop.begin(task, start, history)
            blank = tree.placeholder(lambda: loop.conclude(task, state))
            blank = dataclasses.replace(blank, residual=state.residual)
            first = _Progress(state, blank, jnp.bool_(False), jnp.int32(0), jnp.bool_(True))
            return while_flagged(lambda now: now.go_on, advance, first)

        return by_groups(iterate) if watch is None else iterate()

    def differentiate(self, task: loop.Task, end: _Progress) -> ProgramSolution:
        (state, other, other_is_last, _, _), fixed = end, tree.constant(task)
        own = loop.conclude(fixed, state)
        before, after = tree.where(other_is_last, (own, other), (other, own))
        joined, taken = (
            schedule.join(before, after),
            schedule.improves(before, after) == other_is_last,
        )
        state = tree.where(taken, _moved(fixed.problem, state, other), state)
        found: Any = self.implicit.differentiate(
            task, dataclasses.replace(state, status=joined.code)
        )
        differentiable = {
            name: getattr(found, name) for name in ("x", "y", "value", "reduced_costs")
        }
        return dataclasses.replace(joined, **differentiable)


def _if_due(due: Flag, solve: Callable[[], Any], otherwise: Any) -> Any:
    """Under `vmap` only the members that are due pay, in turn, so that one factor is held."""
    one = lambda: jax.lax.cond(due, solve, lambda: otherwise)
    return jax.lax.cond(eqxi.unvmap_any(due), lambda: by_groups(one, True), lambda: otherwise)


def _moved(problem: Any, state: loop.State, other: ProgramSolution) -> loop.State:
    """The first metric's state at the other's point, from which to take derivatives."""
    point = Point(other.x, problem.form.sign * other.y)
    if isinstance(problem, FactoredProblem):
        return dataclasses.replace(state, best=problem.lift(point))
    # The steps that a failed stage learned may be too wild to tell which rows bind.
    motion = tree.add(tree.absolute(point), problem.structure.first_motion(point))
    metric = problem.metric(point, motion, problem.first_memory(point))
    return dataclasses.replace(state, best=point, solver=state.solver._replace(metric=metric))


def run(
    data: Data, task: loop.Task, start: Point, stages: list[schedule.Stage], options: dict[str, Any]
) -> ProgramSolution:
    """Solve `task`, which has the diagonal metric, in these `stages`."""
    first = stages[0].factor
    own = tuple(stage.steps for stage in stages if stage.factor is first)
    for turn, (factor, steps) in enumerate(stages):
        updates = factor.updates if isinstance(factor, SymbolicFactor) else 0
        if factor is not first and updates <= Stages.most_traced_updates:
            implicit, other = options["adjoint"] or ImplicitAdjoint(), choice.assemble(data, factor)
            options = options | {"adjoint": _Staged(implicit, other, own, turn, steps)}
    return run_task(*choice.with_factor(data, task, start, first), **options)[0]

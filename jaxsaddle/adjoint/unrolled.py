"""Derivatives of the steps themselves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util.tree import constant
from ..core import loop
from ..core.problem import AbstractProblem, Point
from ..core.solution import Solution
from ..core.solver import AbstractSolver, Move, Report, SolverState, Steps
from ..core.status import Status
from .base import AbstractAdjoint


class _Steady(AbstractSolver):
    """A solver whose choices at a review, the metric among them, count as constants."""

    solver: AbstractSolver

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.solver.monotone

    def block(self, problem: AbstractProblem) -> int:
        return self.solver.block(problem)

    def take(self, problem: AbstractProblem, state: SolverState, steps: Steps) -> tuple:
        return self.solver.take(problem, state, lambda own, *rest: steps(_Steady(own), *rest))

    def init(self, problem: AbstractProblem, start: Point) -> SolverState:
        return _steady(self.solver.init(problem, start))

    def step(self, problem: AbstractProblem, state: SolverState) -> tuple[PyTree, Move]:
        iterate, move = self.solver.step(problem, state)
        return iterate, constant(move)

    def review(
        self, problem: AbstractProblem, state: SolverState, steps: Array, tol: Array
    ) -> tuple[SolverState, Report]:
        state, report = self.solver.review(problem, state, steps, tol)
        return _steady(state), report._replace(error=constant(report.error))


def _steady(state: SolverState) -> SolverState:
    return constant(state)._replace(iterate=state.iterate)


class UnrolledAdjoint(AbstractAdjoint):
    """Differentiate the steps that were taken, whether or not they reached the answer.

    `max_steps` is the budget; with `tol=0` all of it is used. The metric and the decisions to
    restart count as constants. Checkpoints keep memory logarithmic in the budget.

    Args:
        budget: the solve's `max_steps`, which the solve fills in.

    >>> import jaxsaddle as js
    >>> def root(a):
    ...     L = lambda x, y: x**2 / 2 + y * (a - 2 * x)
    ...     return js.solve(L, 0.0, 0.0, max_steps=200, adjoint=js.UnrolledAdjoint()).x
    >>> round(float(jax.jacfwd(root)(3.0)), 3)
    0.5
    """

    budget: int = eqx.field(static=True, default=0, repr=False)  # `bind` sets it

    def bind(self, task: loop.Task) -> "UnrolledAdjoint":
        if isinstance(task.max_steps, jax.core.Tracer):
            raise TypeError("`UnrolledAdjoint` needs a `max_steps` that is not traced")
        if self.budget:
            raise TypeError("`UnrolledAdjoint` takes its budget from the solve's `max_steps`")
        return UnrolledAdjoint(int(task.max_steps))

    def solve(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> Solution:
        task = dataclasses.replace(
            task, problem=task.problem._unrolled(), solver=_Steady(task.solver)
        )
        block = task.solver.block(task.problem)

        def repeat(count: Array, body: Callable, carry: Any) -> Any:
            def step(index: Array, carry: Any) -> Any:
                return jax.lax.cond(index < most, body, lambda _, same: same, index, carry)

            most = eqxi.unvmap_max(count)
            return jax.lax.fori_loop(0, block, lambda i, c: step(jnp.int32(i), c), carry)

        def advance(state: loop.State) -> loop.State:
            state = loop.advance(task, state, repeat)
            if watch is not None:
                watch(constant(state))
            return state

        state = eqxi.while_loop(
            lambda state: state.status == Status.running.value,
            advance,
            loop.begin(task, start, history),
            max_steps=-(-self.budget // block) + 1,
            kind="bounded",
        )
        return loop.conclude(task, state)

"""Derivatives from the optimality conditions, whatever steps led to the answer."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import loop, options, tree
from ..metric import AbstractMatrixStep, Metric, apply
from ..problem import AbstractProblem, Point
from ..solution import Solution
from ..status import Status
from .base import AbstractAdjoint, constant
from .failure import guarded
from .krylov import least_squares
from .sensitivity import point_change, value_change


class ImplicitAdjoint(AbstractAdjoint):
    tol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, tol: float | None = None, max_steps: int = 100_000):
        self.tol = None if tol is None else float(options.tolerance(tol, jnp.dtype("float64")))
        self.max_steps = int(options.step_count(max_steps, "max_steps"))

    def solve(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> Solution:
        fixed = constant(task)
        state = loop.iterate(fixed, loop.begin(fixed, constant(start), history), watch=watch)
        success = state.status == Status.converged.value
        found = _Found(state.best, success, state.solver.metric, fixed.tol, self)
        point = _point(task.problem, found)
        value = _value(task.problem, point, found)
        return loop.conclude(task, dataclasses.replace(state, best=point), value)


class _Found(NamedTuple):
    """What the loop left behind. None of it has derivatives."""

    point: Point
    success: Array
    metric: Metric
    tol: Array
    adjoint: ImplicitAdjoint

    @property
    def step(self) -> Point:
        """The diagonal t. A block with a matrix step is unconstrained, so any t does for it."""
        return Point(
            *(
                tree.full_like(v, 1) if isinstance(t, AbstractMatrixStep) else t
                for v, t in zip(self.point, self.metric, strict=True)
            )
        )

    def precondition(self, v: Point) -> Point:
        return Point(*map(apply, self.metric, v))

    def solve(self, K: Callable, b: Point) -> Point:
        tol = jnp.minimum(self.tol / 100, 1e-5) if self.adjoint.tol is None else self.adjoint.tol
        tol = jnp.maximum(tol, 8 * jnp.finfo(self.tol.dtype).eps)
        max_steps = jnp.where(self.success, jnp.int32(self.adjoint.max_steps), 0)
        return least_squares(K, self.precondition, b, tol, max_steps)


@eqx.filter_custom_jvp
def _point(problem: AbstractProblem, found: _Found) -> Point:
    return found.point


@_point.def_jvp
def _point_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    (problem, found), (change, _) = primals, tangents
    point = _point(problem, found)  # A higher derivative comes back to this rule.

    def derivative(change: PyTree) -> Point:
        return point_change(problem, change, point, found.step, found.solve)

    return point, guarded(derivative, change, found.success)


@eqx.filter_custom_jvp
def _value(problem: AbstractProblem, point: Point, found: _Found) -> Array:
    return problem.value(point)


@_value.def_jvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (problem, point, found), (change, _, _) = primals, tangents

    def derivative(change: PyTree) -> Array:
        return value_change(problem, change, point, found.step)

    return _value(problem, point, found), guarded(derivative, change, found.success)

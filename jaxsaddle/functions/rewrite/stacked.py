"""A monotone operator as a problem for the one loop.

There is no L, so the cut comes from the operator. All variables z stand in the place of y, with
−F as the gradient. The perturbed point w = Π(z − α·t·F(z)) has the normal n = (z − w)/(α·t) − F(z),
and every solution z* has ⟨F(w) + n, z* − w⟩ ≤ 0 (Solodov and Tseng's projection method).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..._util import tree
from ..._util.inline import where
from ...core.problem import Point, Verdict
from ...core.solution import Solution
from ...core.status import Status
from ...method.cut import Response, Trial
from ...sets import Product, as_set
from ..function import AbstractFunction
from ..problem import Lagrangian
from ..rolling import rolled
from ..structure import FunctionStructure
from .base import AbstractRewriting


@eqx.filter_custom_jvp
def with_gradient(evaluate: Callable[[PyTree], tuple[Array, PyTree]], z: PyTree) -> Array:
    """The number that `evaluate` returns, with the field that it returns as its gradient by z.

    The field need not be the gradient of anything. `evaluate` is a pytree, so that the field can
    be differentiated by its leaves.
    """
    return evaluate(z)[0]


@with_gradient.def_jvp
def _with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (evaluate, z), (_, change) = primals, tangents
    value, field = evaluate(z)
    slopes = jax.tree.map(lambda g, d: None if d is None else g * d, field, change)
    return value, jnp.zeros_like(value) + tree.total(slopes)


def _saddle_field(function: AbstractFunction, z: Point) -> tuple[Array, Point]:
    value, (gx, gy) = jax.value_and_grad(lambda z: function(*z))(z)
    return value, Point(tree.scale(-1, gx), gy)


class Stacked(AbstractRewriting):
    """The operator F = (∇x L, −∇y L) of an L whose gradients are not those of its value."""

    function: AbstractFunction

    @classmethod
    def lift(cls, problem: Lagrangian, start: Point, *options: Any) -> tuple[Lagrangian, Point]:
        # A `Product` takes per-coordinate steps. The full matrix of a free block is for Hessians.
        Z = Product((problem.X, problem.Y), jax.tree.structure(Point(0, 0)))
        nothing = as_set(None, None)
        problem = dataclasses.replace(problem, tied=Point(False, problem.tied))
        return problem.rewritten(cls(problem.function), nothing, Z, Point(None, start))

    def __call__(self, x: None, y: Point) -> Array:
        field = jax.tree_util.Partial(_saddle_field, self.function)
        return with_gradient(jax.tree_util.Partial(rolled, field), y)

    def discrepancy(self, point: Point, terms: Array) -> ArrayLike:
        return self.function.discrepancy(point.y, terms)

    def is_tied(self) -> ArrayLike:
        return self.function.is_tied()

    def recorded(self, point: Point) -> Point:
        return self.function.recorded(point.y)

    def restore(self, solution: Solution) -> Solution:
        x, y = solution.y
        return self.function.restore(dataclasses.replace(solution, x=x, y=y))


class Monotone(Lagrangian):
    """The variational inequality of an operator, which is `Stacked` before it is solved."""

    symmetric: ClassVar[bool] = False

    @property
    def structure(self) -> FunctionStructure:
        return OperatorStructure(self)

    def examine(self, *arguments: Any) -> Verdict:  # type: ignore[override]
        """A point that passes solves the inequality, even if F was seen not to be monotone."""
        verdict, tol = super().examine(*arguments), arguments[-1]
        passed = (verdict.status == Status.nonconvex.value) & (verdict.reading.error <= tol)
        return verdict._replace(status=where(passed, jnp.int32(Status.converged), verdict.status))


class OperatorStructure(FunctionStructure):
    def __init__(self, problem: Lagrangian):
        super().__init__(problem)
        if self.newton is not None and not self.newton.dense:
            self.newton = None  # Its iterative solve is for symmetric systems.

    def grad_x(self, x: PyTree, y: PyTree, image: PyTree) -> tuple[Array | None, PyTree]:
        return None, x

    def respond(self, trial: Trial, memory: PyTree) -> Response:
        value, there = jax.value_and_grad(self.problem.lagrangian, 1)(*trial.perturbed)
        bend = where(jnp.isfinite(value), jnp.zeros_like(value), jnp.nan)
        return Response(tree.sub(there, trial.gradient.y), bend, 2)


def unstacked(problem: Lagrangian, point: Point) -> tuple[AbstractFunction, Point, Point]:
    """The function, the sets and the point of the two players, whether or not they are stacked."""
    if isinstance(problem.function, Stacked) and isinstance(problem.Y, Product):
        return problem.function.function, Point(*problem.Y.parts), point.y
    return problem.function, Point(problem.X, problem.Y), point

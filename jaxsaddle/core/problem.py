"""What every problem has: a gradient, projections, a metric and its own measure of error."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from .._util import tree
from ..sets import AbstractSet
from .metric import Metric
from .solution import Solution


class Point(NamedTuple):
    """A pair shaped like (x, y): a point, a gradient, a direction or a motion."""

    x: PyTree
    y: PyTree


class Reading(NamedTuple):
    """How good a point is. Either number is NaN or infinite where L is."""

    error: Float[Array, ""]  # compared with `tol`
    merit: Float[Array, ""]  # compared within an epoch, to choose a candidate and when to restart
    detail: PyTree = None  # what the problem's structure wants back when it learns a metric there


class Verdict(NamedTuple):
    """The result of a close look at a point. Nothing else can call a solve converged."""

    reading: Reading
    status: Int[Array, ""]  # int32; `Status.running` to go on
    memory: PyTree


class AbstractProblem(eqx.Module):
    """min over X, max over Y of L(x, y). All numbers in it are leaves, to trace and differentiate.

    A subclass gives the sets `X` and `Y` and the five abstract methods. `memory` is whatever it
    wants carried from one `examine` to the next.

    >>> problem = js.init(lambda x, y: (x - 1) * y, 0.0, 0.0).task.problem
    >>> isinstance(problem, js.AbstractProblem), float(problem.lagrangian(*jnp.array([3.0, 2.0])))
    (True, 4.0)
    """

    X: eqx.AbstractVar[AbstractSet]
    Y: eqx.AbstractVar[AbstractSet]
    # False if `gradient` is an operator that is the gradient of nothing.
    symmetric: ClassVar[bool] = True

    @abc.abstractmethod
    def lagrangian(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        """L(x, y), without the nonsmooth terms of X and Y."""

    def gradient(self, point: Point) -> Point:
        """(∇x L, ∇y L), by autodiff unless the problem knows better."""
        return jax.grad(lambda z: self.lagrangian(*z))(point)

    def value(self, point: Point) -> Float[Array, ""]:
        """L with the nonsmooth terms."""
        return self.lagrangian(*point) + self.X.value(point.x) - self.Y.value(point.y)

    @abc.abstractmethod
    def first_memory(self, start: Point) -> PyTree:
        """The memory before the first `examine`."""

    @abc.abstractmethod
    def metric(self, point: Point, motion: Point, memory: PyTree) -> Metric:
        """Steps near `point`: the usual motion over the change that it causes in the gradient."""

    @abc.abstractmethod
    def assess(self, point: Point, memory: PyTree, metric: Metric | None = None) -> Reading:
        """A cheap reading of a feasible point. The merit may be measured in the epoch's metric."""

    @abc.abstractmethod
    def examine(
        self,
        point: Point,
        reading: Reading,
        anchor: Point,
        memory: PyTree,
        steps: Int[Array, ""],
        tol: Float[Array, ""],
    ) -> Verdict:
        """Decide whether the solve ends at `point`, which `assess` gave this `reading`.

        `anchor` is the point examined last. The first call has `steps == 0`.
        """

    def recorded(self, point: Point) -> Point:
        """The part of a point that a history keeps."""
        return point

    def present(self, solution: Solution, memory: Any) -> Solution:
        """Turn a solution of this problem into the user's terms."""
        return solution

    def _unrolled(self) -> "AbstractProblem":
        """The problem for a solve whose steps are differentiated."""
        return self

    @property
    def structure(self) -> Any:
        """A `method.structure.Structure` with what only this kind of problem has, or `None`."""
        return None


def nearest(problem: AbstractProblem, point: Point) -> Point:
    """The point of the sets that is nearest to `point`."""
    confine = lambda space, v: space.confine(v, space.admit(tree.full_like(v, 1)))
    return Point(confine(problem.X, point.x), confine(problem.Y, point.y))

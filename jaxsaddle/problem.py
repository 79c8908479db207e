"""What the method asks of a problem: gradients, curvature, a metric and its own error measure."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from . import tree
from .metric import Metric
from .sets import AbstractSet
from .solution import Solution


class Point(NamedTuple):
    """A pair shaped like (x, y): a point, a gradient, a direction or a motion."""

    x: PyTree
    y: PyTree


class Trial(NamedTuple):
    """What a step has learnt by the time it has ξ."""

    point: Point  # (x, y)
    perturbed: Point  # (ξ, η)
    gradient: Point  # ∇x L(x, η) and ∇y L(x, y)
    upper: Array | None  # L(x, η), as `grad_x` gave it
    shift: PyTree  # the image of ξ − x
    scale: Array  # the size of the gap, to which B must be accurate


class Response(NamedTuple):
    """How L answers a perturbation."""

    change: PyTree  # ∇y L(ξ, y) − ∇y L(x, y)
    curvature: ArrayLike  # B ≥ 0; NaN if L is not defined at the perturbed points
    evaluations: ArrayLike  # spent on the whole step


class Reading(NamedTuple):
    """How good a point is. Either number is NaN or infinite where L is."""

    error: Array  # compared with `tol`
    merit: Array  # compared within an epoch, to choose a candidate and the time to restart


class Verdict(NamedTuple):
    """The result of a close look at a point. Nothing else can call a solve converged."""

    reading: Reading
    status: Array  # int32; `Status.running` to go on
    memory: PyTree


class Costs(NamedTuple):
    """The evaluations that one call of each of a problem's methods counts for."""

    assess: int
    examine: int
    metric: int


class AbstractProblem(eqx.Module):
    """min over X, max over Y of L(x, y). All numbers in it are leaves, to trace and differentiate.

    `memory` is whatever the problem wants carried from one `examine` to the next.
    """

    X: eqx.AbstractVar[AbstractSet]
    Y: eqx.AbstractVar[AbstractSet]
    # True if L is quadratic in x, linear in y and defined everywhere, and `metric` makes α = 1
    # safe. The update then skips its projection, so that `image` follows by recurrence.
    quadratic: eqx.AbstractClassVar[bool]
    # The steps between two looks at the error.
    block: eqx.AbstractClassVar[int]
    # The most steps of an epoch, if the metric must be learned again that often.
    longest_epoch: ClassVar[int | None] = None

    @property
    @abc.abstractmethod
    def costs(self) -> Costs:
        """What `assess`, `examine` and `metric` add to the evaluations."""

    @abc.abstractmethod
    def lagrangian(self, x: PyTree, y: PyTree) -> Array:
        """L(x, y), without the nonsmooth terms of X and Y."""

    def image(self, x: PyTree) -> PyTree:
        """The linear images of x that gradients are made of, such as Ax; `None` if none."""
        return None

    @abc.abstractmethod
    def grad_x(self, x: PyTree, y: PyTree, image: PyTree) -> tuple[Array | None, PyTree]:
        """L(x, y), or `None` if `respond` has no use for it, and ∇x L(x, y)."""

    @abc.abstractmethod
    def grad_y(self, x: PyTree, y: PyTree, image: PyTree) -> PyTree:
        """∇y L(x, y)."""

    @abc.abstractmethod
    def respond(self, trial: Trial, memory: PyTree) -> Response:
        """What the cut needs from the point (ξ, y)."""

    def offer(self, perturbed: Point, ahead: Point) -> Point:
        """The feasible point that a step offers, given (ξ, η) and (x + tx·dx, y + ty·dy)."""
        return perturbed

    def fuse(self, part: Callable[[], PyTree]) -> PyTree:
        """Call `part`, one of the loop's few large parts. A problem may know how to compile it."""
        return part()

    @property
    def units(self) -> Point | None:
        """The scales in which the coordinates of a block are alike; `None` if they already are."""
        return None

    def first_motion(self, start: Point) -> Point:
        """A guess of the usual motion (S, T), before any has been seen."""
        return tree.full_like(start, 1)

    @abc.abstractmethod
    def first_memory(self, start: Point) -> PyTree:
        """The memory before the first `examine`."""

    @abc.abstractmethod
    def metric(self, point: Point, motion: Point, memory: PyTree) -> Metric:
        """Steps near `point`: the usual motion over the change that it causes in the gradient."""

    def tidy(self, mean: Point, memory: PyTree) -> Point:
        """The candidate to try in place of an epoch's mean."""
        return mean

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
        steps: Array,
        tol: Array,
    ) -> Verdict:
        """Decide whether the solve ends at `point`, which `assess` gave this `reading`.

        `anchor` is the point examined last. The first call has `steps == 0`.
        """

    def steer(self, point: Point, old: Point, new: Point, memory: PyTree) -> tuple[Point, Point]:
        """The next epoch's start and usual motion, given the `old` motion and the `new` one."""
        return point, new

    def value(self, point: Point) -> Array:
        """L with the nonsmooth terms."""
        return self.lagrangian(*point) + self.X.value(point.x) - self.Y.value(point.y)

    def present(self, solution: Solution, memory: Any) -> Solution:
        """Turn a solution of this problem into the user's terms."""
        return solution

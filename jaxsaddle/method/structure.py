"""What only some problems have. The solvers are given it as one object, and never ask the kind."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util import tree
from .._util.inline import where
from ..core.metric import Metric
from ..core.problem import AbstractProblem, Point, Reading
from .cut import AbstractOracle, Response, Trial
from .newton.stage import Course, Newton
from .update import AbstractUpdate, Iterate, ProjectedUpdate

# A difference of values of L is used while the gap is this many times their rounding.
CLEAR_OF_ROUNDING = 100

Steps = Callable[[AbstractProblem, Iterate], tuple[Iterate, PyTree]]


class Costs(NamedTuple):
    """The evaluations that one call of each of a problem's methods counts for."""

    assess: int
    examine: int
    metric: int
    first: int = 0  # what the first `examine` adds
    block: int = 0  # what a block of steps adds to theirs


class Occasion(NamedTuple):
    """When a solver looks for a leap. It does not, unless its point has passed or it is slow."""

    steps: Array
    tol: Array
    passed: Array
    slow: Array


class Leap(NamedTuple):
    found: Array
    point: Point  # the better one, or else the same
    memory: PyTree
    evaluations: Array


class Structure(AbstractOracle):
    """That of a problem of which nothing more is known: autodiff, and a projected update.

    It holds no arrays of its own, and lives only while a solver is traced.

    Attributes:
        update: how the default solver moves onto a cut.
        block: the steps between two reviews.
        longest_epoch: the most steps of an epoch, if the metric must be learned that often.
        accelerated: whether the steps may build up speed, by `inertia` or by `contraction`.
        curved: the players, 0 for x and 1 for y, whose own curvature may call for a `leap`.
        units: the scales that equilibrate the problem from the start, if it has any.
        newton: the second stage, if the problem can give it a `course`.
    """

    update: AbstractUpdate = ProjectedUpdate()
    block: int = 20
    longest_epoch: int | None = None
    accelerated: bool = False
    curved: tuple[int, ...] = ()
    costs: Costs = Costs(1, 1, 1)
    units: Point | None = None
    newton: Newton | None = None

    def __init__(self, problem: AbstractProblem):
        self.problem, self.X, self.Y = problem, problem.X, problem.Y

    def lagrangian(self, x: PyTree, y: PyTree) -> Array:
        return self.problem.lagrangian(x, y)

    def gradient(self, point: Point) -> Point:
        return self.problem.gradient(point)

    def grad_x(self, x: PyTree, y: PyTree, image: PyTree) -> tuple[Array | None, PyTree]:
        return jax.value_and_grad(self.lagrangian, 0)(x, y)

    def grad_y(self, x: PyTree, y: PyTree, image: PyTree) -> PyTree:
        return jax.grad(self.lagrangian, 1)(x, y)

    def is_symmetric(self) -> bool:
        """Whether the derivative of the gradient is sure to be symmetric."""
        return self.problem.symmetric

    def rounding(self, value: Array, memory: PyTree) -> Array:
        """That of a `value` of L."""
        return jnp.finfo(value.dtype).eps * jnp.abs(value)

    def respond(self, trial: Trial, memory: PyTree) -> Response:
        """B from values of L while they have digits to spare, else from one more gradient."""
        (_, y), (xi, _), (gx, gy) = trial.point, trial.perturbed, trial.gradient
        lower, hy = jax.value_and_grad(self.lagrangian, 1)(xi, y)
        slopes = Point(tree.scale(-1, gx), hy)
        moved = tree.sub(trial.perturbed, trial.point)
        from_values = tree.dot(slopes, moved) - (trial.upper - lower)

        def from_gradients() -> Array:
            fx, fy = self.gradient(trial.perturbed)
            bend = 0.5 * tree.dot(Point(tree.sub(fx, gx), tree.sub(hy, fy)), moved)
            # So great a negative B means a gradient from beyond the edge of the domain of L.
            return where(bend < -100 * trial.scale, jnp.nan, bend)

        rounding = self.rounding(lower, memory)
        # Cancellation inside L shows only as a B that is negative or far too large.
        plausible = (from_values > -0.01 * trial.scale) & (from_values < 10 * trial.scale)
        trusted = plausible & (trial.upper != lower) & (trial.scale > CLEAR_OF_ROUNDING * rounding)
        bend = jnp.maximum(jax.lax.cond(trusted, lambda: from_values, from_gradients), 0)
        bend = where(jnp.isfinite(from_values), bend, jnp.nan)
        return Response(tree.sub(hy, gy), bend, 4 - trusted.astype(jnp.int32))

    def respond_exactly(self, trial: Trial, memory: PyTree) -> Response:
        """For the published cut, whose gap is L(x, η) − L(ξ, y) itself and not a bound on it."""
        response = self.respond(trial, memory)
        return response._replace(evaluations=response.evaluations + 1)

    def fuse(self, part: Callable[[], PyTree]) -> PyTree:
        """Call `part`, the whole loop, compiled as suits the problem."""
        return part()

    def take(self, iterate: Iterate, steps: Steps) -> tuple[Iterate, PyTree]:
        """Take a block of `steps`, on the problem itself or on a quicker form of it."""
        return steps(self.problem, iterate)

    def first_motion(self, start: Point) -> Point:
        """A guess of the usual motion (S, T), before any has been seen."""
        return tree.full_like(start, 1)

    def blank_metric(self, start: Point, motion: Point, memory: PyTree) -> Metric:
        """Zeros in the shape of the metric."""
        return tree.placeholder(lambda: self.problem.metric(start, motion, memory))

    def units_at(self, memory: PyTree) -> Point | None:
        """The scales in which the coordinates of a block move alike; `None` if they already do."""
        return self.units

    def preconditioner(self, metric: Metric, step: Point, P: Callable[[Point], Point]) -> Metric:
        """The metric for the linear solve of a derivative. P is ∂Π at the answer, under `step`."""
        return metric

    def course(self, memory: PyTree) -> Course:
        """What `newton` needs to know of the solve so far."""
        raise NotImplementedError

    def is_known(self, point: Point, anchor: Point, memory: PyTree, steps: Array) -> Array | None:
        """Whether `memory` still describes the point; `None` if `examine` is too cheap to ask."""
        return None

    def theta(self, anchor: Point, motion: Point, memory: PyTree) -> Array | None:
        """The `contraction` of the epoch that begins at `anchor`; `None` if there never is one."""
        return None

    def contracted(self, iterate: Iterate) -> AbstractOracle:
        """The oracle for a step of an `iterate` that has a `theta`."""
        raise NotImplementedError

    def metric(self, point: Point, motion: Point, memory: PyTree, reading: Reading) -> Metric:
        """The metric of an epoch, without finding again what the `reading` of `point` holds."""
        return self.problem.metric(point, motion, memory)

    def leap(self, point: Point, metric: Metric | None, memory: PyTree, occasion: Occasion) -> Leap:
        """Look for a point that is clearly better for a `curved` player."""
        raise NotImplementedError

    def tidy(self, mean: Point, memory: PyTree) -> Point:
        """The candidate to try in place of an epoch's mean."""
        return mean

    def steer(
        self, point: Point, old: Point, new: Point, memory: PyTree, reading: Reading
    ) -> tuple[Point, Point]:
        """The next epoch's start and usual motion, given the `old` motion and the `new` one."""
        return point, new


def structure_of(problem: AbstractProblem) -> Structure:
    return problem.structure or Structure(problem)

"""What the loop asks of a solver."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from .metric import Metric
from .problem import AbstractProblem, Point


class Move(NamedTuple):
    """What one step reports."""

    point: Point  # where it began
    gap: Array
    tau: Array
    evaluations: ArrayLike


class Report(NamedTuple):
    """What a review reports."""

    point: Point  # the feasible point on offer as the answer
    error: Array
    status: Array  # int32; `Status.running` to go on
    restarts: ArrayLike
    evaluations: ArrayLike
    supersedes: ArrayLike = False  # the points before it, however small their errors were


class SolverState(NamedTuple):
    """Only `iterate` changes in a step; the rest changes in a review."""

    iterate: PyTree
    metric: Metric
    memory: PyTree  # the problem's
    epoch: PyTree


Steps = Callable[["AbstractSolver", AbstractProblem, SolverState], tuple[PyTree, PyTree]]


class AbstractRefiner(abc.ABC):
    """A solver's second stage: dear to compile and to run, and for slow solves only."""

    @abc.abstractmethod
    def is_due(self, state: SolverState, steps: Array, tol: Array) -> Array:
        """Whether to refine after the block that ended at `steps`."""

    @abc.abstractmethod
    def refine(self, state: SolverState, steps: Array, tol: Array) -> tuple[SolverState, Array]:
        """Return the state for the next review, and the evaluations spent."""


class AbstractSolver(eqx.Module):
    """The loop alternates one `review` with a block of `step`s, and begins with a review.

    Rare work belongs in the review, since under `vmap` both branches of a `lax.cond` run.

    >>> class Watchful(js.Adaptive):
    ...     def block(self, problem):
    ...         return 5
    >>> run = js.init(lambda x, y: (x - 1) * y, 0.0, 0.0, solver=Watchful())
    >>> int(js.step(run).solution.steps)
    5
    """

    # True if a later point is always nearer to the saddle points, whatever its error reads.
    monotone: ClassVar[bool] = False

    def check(self, problem: AbstractProblem) -> None:  # noqa: B027
        """Raise, before any solving, if this solver cannot take `problem`."""

    def block(self, problem: AbstractProblem) -> int:
        """The steps between two reviews."""
        return 20

    def fuse(self, problem: AbstractProblem, steps: Callable[[], PyTree]) -> PyTree:
        """Call `steps`, the whole loop. A solver may know how to compile it."""
        return steps()

    def take(self, problem: AbstractProblem, state: SolverState, steps: Steps) -> tuple:
        """Call `steps(solver, problem, state)`, which takes a block and returns `iterate` first.

        A solver may give it a quicker form of the problem, and what only the steps carry.
        """
        return steps(self, problem, state)

    def refiner(self, problem: AbstractProblem) -> AbstractRefiner | None:
        """The second stage, if there is one."""
        return None

    @abc.abstractmethod
    def init(self, problem: AbstractProblem, start: Point) -> SolverState:
        """The state at a feasible start. Leave work to the first review: it is compiled once."""

    @abc.abstractmethod
    def step(self, problem: AbstractProblem, state: SolverState) -> tuple[PyTree, Move]:
        """Take one step, and return the new `iterate`."""

    @abc.abstractmethod
    def review(
        self, problem: AbstractProblem, state: SolverState, steps: Array, tol: Array
    ) -> tuple[SolverState, Report]:
        """Measure the error, decide whether to stop, and perhaps restart or rescale."""

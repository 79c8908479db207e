"""What `Classic` asks of a perturbation, and what it gives it to work with."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from ..._util import tree
from ...core.metric import Metric
from ...core.problem import AbstractProblem, Point
from ...sets import AbstractSet
from ..cut import Cut
from ..structure import structure_of


class Player(NamedTuple):
    """One side of the problem while the other stands still. Both sides minimise a loss.

    The loss of x is L(·, y) and that of y is −L(x, ·), without the terms that `space` holds.
    """

    point: PyTree
    space: AbstractSet
    step: PyTree  # the metric; all ones unless the solver scales
    loss: Array  # at `point`
    gradient: PyTree  # of the loss at `point`
    evaluate: Callable[[PyTree], tuple[Array, PyTree]]  # the loss and its gradient anywhere


class Players(NamedTuple):
    x: Player
    y: Player

    @staticmethod
    def at(problem: AbstractProblem, point: Point, metric: Metric) -> "Players":
        def evaluate_x(u: PyTree) -> tuple[Array, PyTree]:
            value, gradient = oracle.grad_x(u, point.y, oracle.image(u))
            return problem.lagrangian(u, point.y) if value is None else value, gradient

        def evaluate_y(u: PyTree) -> tuple[Array, PyTree]:
            gradient = oracle.grad_y(point.x, u, image)
            return -problem.lagrangian(point.x, u), tree.scale(-1, gradient)

        oracle = structure_of(problem)
        image = oracle.image(point.x)
        return Players(
            Player(point.x, problem.X, metric.tx, *evaluate_x(point.x), evaluate_x),
            Player(point.y, problem.Y, metric.ty, *evaluate_y(point.y), evaluate_y),
        )


class Outcome(NamedTuple):
    """What came of a perturbation."""

    perturbed: Point  # (ξ, η)
    cut: Cut
    force: Point  # (−∇x L(x, η), ∇y L(ξ, y)), the direction before the cones
    coupling: Point  # how each player's gradient changed when the other was perturbed
    curvature: Array  # B, the gap that linearising L promised less the gap E


class AbstractPerturbation(eqx.Module):
    """A rule for ξ in X and η in Y. Only `perturb` has to be written.

    Any feasible pair gives a valid cut. The method converges if the pair stays bounded and the
    gap L(x, η) − L(ξ, y) tends to zero only towards saddle points.

    >>> class ShortStep(js.AbstractPerturbation):
    ...     def perturb(self, players, state):
    ...         move = lambda player: player.space.project(player.point - player.gradient / 2, 0.5)
    ...         return (move(players.x), move(players.y)), state, 0
    >>> sol = js.solve(lambda x, y: (x - 1) * (y - 2), 0.0, 0.0, solver=js.Classic(ShortStep()))
    >>> round(float(sol.x), 3)
    1.0
    """

    def check(self, problem: AbstractProblem) -> None:  # noqa: B027
        """Raise, before any solving, if this perturbation cannot take `problem`."""

    def init(self, start: Point) -> PyTree:
        """Return the arrays to carry from one step to the next."""
        return None

    @abc.abstractmethod
    def perturb(self, players: Players, state: PyTree) -> tuple[tuple, PyTree, ArrayLike]:
        """Return (ξ, η), the new state, and how many calls of `evaluate` it took."""

    def adapt(self, players: Players, state: PyTree, outcome: Outcome) -> PyTree:
        """Return the state after seeing the cut that (ξ, η) gave."""
        return state

    def shortfall(self, state: PyTree) -> ArrayLike:
        """Estimate how much of the gap is lost because ξ and η are inexact."""
        return 0.0

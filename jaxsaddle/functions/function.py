"""L as the solver holds it: a function of (x, y) alone, whose numbers are leaves."""

import abc
from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..core.problem import Point
from ..core.solution import Solution


class AbstractFunction(eqx.Module):
    """The function that the user wrote, or a rewriting of it that holds that function."""

    @abc.abstractmethod
    def __call__(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        """L(x, y)."""

    @abc.abstractmethod
    def restore(self, solution: Solution) -> Solution:
        """Turn a solution for this function into one in the user's terms."""

    def recorded(self, point: Point) -> Point:
        """The part of a point that a history keeps, and that `restore` finds there."""
        return point

    def discrepancy(self, point: Point, terms: Float[Array, ""]) -> ArrayLike:
        """How far this function is at `point` from the one that the user wrote, relatively.

        A point passes only if this too is within `tol`. `terms` is the size of the terms that L
        is a sum of there.
        """
        return 0.0

    def legible(self) -> "AbstractFunction":
        """The same function and arrays, in the form that the rules for kinks and poles read."""
        return self

    def fenced(self, penalty: Callable[[PyTree], Array]) -> "AbstractFunction":
        """One whose `restore` may probe L: `penalty` is NaN at a user's x beyond a pole."""
        return self

    def is_tied(self) -> ArrayLike:
        """Whether, for these data, any of the kinks and guards that may stand as written does."""
        return True

    def premise(self) -> ArrayLike:
        """Whether the data allow what `granted` assumes. It is `True` itself if that is known."""
        return True

    def granted(self) -> "AbstractFunction":
        """The same function if the `premise` holds, without the code for when it does not."""
        return self

"""What a solve asks of an adjoint."""

import abc
from collections.abc import Callable

import equinox as eqx

from ..core import loop
from ..core.problem import Point
from ..core.solution import Solution


class AbstractAdjoint(eqx.Module):
    """Runs the loop in a way that JAX can differentiate."""

    def bind(self, task: loop.Task) -> "AbstractAdjoint":
        """Return the adjoint made ready for `task`. This is called before `jit` traces it."""
        return self

    @abc.abstractmethod
    def solve(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> Solution:
        """Begin, iterate and conclude."""

"""What a solve asks of an adjoint."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx

from .._util.tree import constant
from ..core import loop
from ..core.problem import Point
from ..core.solution import Solution


class AbstractAdjoint(eqx.Module):
    """Runs the loop in a way that JAX can differentiate.

    >>> class Frozen(js.AbstractAdjoint):  # The solution counts as a constant.
    ...     def solve(self, task, start, history, watch):
    ...         task, start = jax.lax.stop_gradient((task, start))
    ...         return js.ImplicitAdjoint().solve(task, start, history, watch)
    >>> root = lambda a: js.solve(lambda x, y: (x - a) * y, 0.0, 0.0, adjoint=Frozen()).x
    >>> float(jax.grad(root)(3.0))
    0.0
    """

    def bind(self, task: loop.Task) -> "AbstractAdjoint":
        """Return the adjoint made ready for `task`. This is called before `jit` traces it."""
        return self

    @abc.abstractmethod
    def solve(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> Solution:
        """Begin, iterate and conclude."""


class AbstractFinalAdjoint(AbstractAdjoint):
    """One that needs only the end of the loop, so that the loop can be compiled apart from it."""

    @abc.abstractmethod
    def search(self, task: loop.Task, start: Point, history: bool, watch: Callable | None) -> Any:
        """Begin and iterate. Nothing here has a derivative."""

    @abc.abstractmethod
    def differentiate(self, task: loop.Task, end: Any, /) -> Solution:
        """The solution at the `end` of a search, with derivatives by `task`."""

    def solve(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> Solution:
        adjoint, fixed, start = constant((self, task, start))
        return self.differentiate(task, adjoint.search(fixed, start, history, watch))

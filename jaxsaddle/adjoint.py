"""How a solve is differentiated."""

import abc
from collections.abc import Callable

import equinox as eqx

from . import loop
from .problem import Point
from .solution import Solution


class AbstractAdjoint(eqx.Module):
    """Runs the loop in a way that JAX can differentiate."""

    @abc.abstractmethod
    def solve(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> Solution:
        """Begin, iterate and conclude."""


class ImplicitAdjoint(AbstractAdjoint):
    def solve(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> Solution:
        state = loop.iterate(task, loop.begin(task, start, history), watch=watch)
        return loop.conclude(task, state)

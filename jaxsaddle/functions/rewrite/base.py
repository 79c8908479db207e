"""What a rewriting is."""

import abc
from typing import Any

from ...core.problem import Point
from ..function import AbstractFunction
from ..problem import Lagrangian


class AbstractRewriting(AbstractFunction):
    """An easier L with the same saddle points, in more variables. It has two halves.

    `lift` makes the easier problem, whose `function` is the rewriting itself and holds the
    function that it replaces, so that the data is held once. `restore` takes the added variables
    out of a solution, and hands it on to that function's `restore`. The loop never hears of either.
    """

    @classmethod
    @abc.abstractmethod
    def lift(cls, problem: Lagrangian, start: Point, *options: Any) -> tuple[Lagrangian, Point]:
        """The easier problem and its start; with the same function if nothing is rewritten."""

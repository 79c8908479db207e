"""Many small arrays as a few. The solver's code is compiled again for each array of the point."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from ..._backend.compiler import briefly
from ..._backend.sharding import on_one_device
from ...core.problem import Point
from ...core.solution import Solution
from ...method.newton.system import DENSE_UP_TO
from ...sets.packing import Layout
from ..function import AbstractFunction
from ..problem import Lagrangian
from .base import AbstractRewriting

# A `Run` is never packed, and takes the steps of `solve` unless that saves this many arrays.
LEAST_SAVED = 4


class Packed(AbstractRewriting):
    """L as a function of the packed x and y."""

    function: AbstractFunction
    layouts: tuple[Layout, ...] = eqx.field(static=True, repr=False)

    @classmethod
    def lift(cls, problem: Lagrangian, start: Point, *options: Any) -> tuple[Lagrangian, Point]:
        """A saved run keeps its arrays. A large point keeps its shapes, which show its chains."""
        if problem.storable or not on_one_device((problem, start)):
            return problem, start
        sets, flatten = Point(problem.X, problem.Y), sum(problem.sizes) <= DENSE_UP_TO
        layouts = tuple(Layout.of(*pair, flatten) for pair in zip(sets, start, strict=True))
        if sum(layout.saved for layout in layouts) < (LEAST_SAVED if problem.symmetric else 1):
            return problem, start
        sets, start = briefly(packed)(layouts, sets, start)
        return problem.rewritten(cls(problem.function, layouts), sets.x, sets.y, start)

    def __call__(self, x: PyTree, y: PyTree) -> Array:
        return self.function(*unpacked(self.layouts, x, y))

    def recorded(self, point: Point) -> Point:
        return self.function.recorded(unpacked(self.layouts, *point))

    def discrepancy(self, point: Point, terms: Array) -> ArrayLike:
        return self.function.discrepancy(unpacked(self.layouts, *point), terms)

    def is_tied(self) -> ArrayLike:
        return self.function.is_tied()

    def premise(self) -> ArrayLike:
        return self.function.premise()

    def granted(self) -> "Packed":
        return dataclasses.replace(self, function=self.function.granted())

    def restore(self, solution: Solution) -> Solution:
        x, y = unpacked(self.layouts, solution.x, solution.y)
        return self.function.restore(dataclasses.replace(solution, x=x, y=y))


def packed(layouts: tuple[Layout, ...], sets: Point, start: Point) -> tuple[Point, Point]:
    sets = Point(*map(Layout.packed_set, layouts, sets, start))
    return sets, Point(*map(Layout.pack, layouts, start))


def unpacked(layouts: tuple[Layout, ...], x: PyTree, y: PyTree) -> Point:
    return Point(*map(Layout.unpack, layouts, (x, y)))

"""A real function of complex arrays, as one of their real and imaginary parts."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, PyTree

from .._util.parts import has_parts, join
from ..core.solution import Solution
from .function import AbstractFunction
from .tracing import Traced, trace


class OnParts(AbstractFunction):
    """A function that was traced at `Parts`, whose solution is given back as complex arrays."""

    function: Traced

    def with_aux(self, x: PyTree, y: PyTree) -> tuple[Array, PyTree]:
        return self.function.with_aux(x, y)

    def __call__(self, x: PyTree, y: PyTree) -> Array:
        return self.function(x, y)

    def restore(self, solution: Solution) -> Solution:
        solution = self.function.restore(solution)
        x, y, history = join((solution.x, solution.y, solution.history))
        return dataclasses.replace(solution, x=x, y=y, history=history)


def trace_parts(
    L: Callable, variables: PyTree, fixed: PyTree, args: tuple, has_aux: bool, order: int = 1
) -> Traced | OnParts:
    """`trace`, where L gets a complex array for each `Parts` among the variables."""
    if not has_parts(variables):
        return trace(L, variables, fixed, args, has_aux, order)
    joined = lambda x, y, L, *args: L(join(x), join(y), *args)
    return OnParts(trace(joined, variables, fixed, (L, *args), has_aux, order))

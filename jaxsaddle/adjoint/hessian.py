"""Second derivatives of an L whose parts may be differentiable in one mode only, or once."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from ..core.problem import AbstractProblem, Point
from ..linalg.jacobian import UNSUPPORTED, is_reverse_only
from ..method.structure import structure_of


class OnceDifferentiable(Exception):
    """JAX cannot differentiate the gradient of L."""


class Hessian(NamedTuple):
    """The derivative of the gradient at a point, as linear maps."""

    gradient: Point
    times: Callable[[Point], Point]
    transposed: Callable[[Point], Point] | None  # `None` if it is symmetric


def hessian(problem: AbstractProblem, point: Point) -> Hessian:
    """Raise `OnceDifferentiable` if there is none."""
    transpose = lambda linear: lambda v: jax.linear_transpose(linear, point)(v)[0]
    structure = structure_of(problem)
    try:
        gradient, times = jax.linearize(problem.gradient, point)
        transposed = None if structure.is_symmetric() else transpose(times)
        if is_reverse_only(times, point):
            times = transpose(transposed or times)
            jax.eval_shape(times, point)
        elif transposed:
            jax.eval_shape(transposed, point)
    except UNSUPPORTED as error:
        raise OnceDifferentiable(
            f"only `value` has a derivative, as JAX cannot differentiate L twice: {error}"
        ) from error
    return Hessian(gradient, times, transposed)

"""What a solve asks of an adjoint."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from .. import loop
from ..problem import Point
from ..solution import Solution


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


def constant(values: PyTree) -> PyTree:
    """`values`, which may have leaves that are not arrays, without derivatives."""
    return jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if eqx.is_inexact_array(v) else v, values
    )

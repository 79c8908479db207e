"""A program in the form that is solved: minimised, in one dtype, its matrices ready to apply."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..core.problem import Point
from ..linalg.sparse.operators import AbstractOperator
from ..sets import Box
from .sides import Sides

Image = tuple[Array, Array | None]  # Ax and Qx


class Form(eqx.Module):
    """min ½xᵀQx + cᵀx + offset over x in X, with Ax − b between the sides of Y.

    The numbers are in the user's units. `sign` is −1 if the user maximises, and Q, c and the
    offset are then negated.
    """

    Q: AbstractOperator | None
    c: Array
    A: AbstractOperator
    b: Array
    X: Box
    Y: Sides
    offset: Array
    sign: int = eqx.field(static=True)

    def image(self, x: Array) -> Image:
        """Ax and Qx."""
        return self.A.times(x), None if self.Q is None else self.Q.times(x)

    def objective_gradient(self, Qx: Array | None) -> Array:
        return self.c if Qx is None else self.c + Qx

    def grad_x(self, y: Array, image: Image) -> Array:
        return self.objective_gradient(image[1]) - self.A.transposed_times(y)

    def gradient(self, point: Point, image: Image) -> Point:
        return Point(self.grad_x(point.y, image), self.b - image[0])

    def objective(self, x: Array) -> Array:
        slope = self.c if self.Q is None else self.c + self.Q.times(x) / 2
        return jnp.sum(slope * x) + self.offset

    def lagrangian(self, x: Array, y: Array) -> Array:
        return self.objective(x) + jnp.sum(y * (self.b - self.A.times(x)))

    def reduced_costs(self, x: Array, y: Array) -> Array:
        """c + Qx − Aᵀy."""
        Qx = None if self.Q is None else self.Q.times(x)
        return self.objective_gradient(Qx) - self.A.transposed_times(y)

"""A program in the form that is solved: minimised, in one dtype, its matrices ready to apply."""

import equinox as eqx
import jax.numpy as jnp

from ..core.problem import Point
from ..linalg.sparse.operators import AbstractOperator
from ..sets import Box
from .shapes import Dual, Primal, Scalar
from .sides import Sides

Image = tuple[Dual, Primal | None]  # Ax and Qx


class Form(eqx.Module):
    """min ½xᵀQx + cᵀx + offset over x in X, with Ax − b between the sides of Y.

    The numbers are in the user's units. `sign` is −1 if the user maximises, and Q, c and the
    offset are then negated.
    """

    Q: AbstractOperator | None
    c: Primal
    A: AbstractOperator
    b: Dual
    X: Box
    Y: Sides
    offset: Scalar
    sign: int = eqx.field(static=True)

    def image(self, x: Primal) -> Image:
        """Ax and Qx."""
        return self.A.times(x), None if self.Q is None else self.Q.times(x)

    def objective_gradient(self, Qx: Primal | None) -> Primal:
        return self.c if Qx is None else self.c + Qx

    def grad_x(self, y: Dual, image: Image) -> Primal:
        return self.objective_gradient(image[1]) - self.A.transposed_times(y)

    def gradient(self, point: Point, image: Image) -> Point:
        return Point(self.grad_x(point.y, image), self.b - image[0])

    def objective(self, x: Primal) -> Scalar:
        slope = self.c if self.Q is None else self.c + self.Q.times(x) / 2
        return jnp.sum(slope * x) + self.offset

    def lagrangian(self, x: Primal, y: Dual) -> Scalar:
        return self.objective(x) + jnp.sum(y * (self.b - self.A.times(x)))

    def reduced_costs(self, x: Primal, y: Dual) -> Primal:
        """c + Qx − Aᵀy."""
        Qx = None if self.Q is None else self.Q.times(x)
        return self.objective_gradient(Qx) - self.A.transposed_times(y)

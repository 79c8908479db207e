"""The Lagrangian of one batch, as the oracle of one cut."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._util import tree
from ..core.problem import Point
from ..method.cut import AbstractOracle, Response, Trial
from ..method.structure import CLEAR_OF_ROUNDING


class Batch(AbstractOracle):
    """L(x, y) + ⟨tilt, (x, y)⟩. It lives for one step, and keeps what the cut found out.

    Attributes:
        gradient: both parts of the gradient at (x, η).
        bend: the parts of B that are due to the curvature in x and in y.
    """

    gradient: Point
    bend: Point

    def __init__(self, function: Callable[[Point], Float[Array, ""]], sets: Point, tilt: Point):
        self.function, (self.X, self.Y), self.tilt = function, sets, tilt

    def _value_and_gradient(self, x: PyTree, y: PyTree) -> tuple[Float[Array, ""], Point]:
        value, gradient = jax.value_and_grad(self.function)(Point(x, y))
        return value, tree.add(gradient, self.tilt)

    def grad_y(self, x: PyTree, y: PyTree, image: None) -> PyTree:
        return tree.add(jax.grad(lambda v: self.function(Point(x, v)))(y), self.tilt.y)

    def grad_x(self, x: PyTree, y: PyTree, image: None) -> tuple[Float[Array, ""], PyTree]:
        value, self.gradient = self._value_and_gradient(x, y)
        return value, self.gradient.x

    def respond(self, trial: Trial, memory: None) -> Response:
        """B from the gradients at (x, η) and (ξ, y), or from the values there if that is more."""
        (x, y), (xi, eta), (gx, gy) = trial.point, trial.perturbed, trial.gradient
        lower, (hx, hy) = self._value_and_gradient(xi, y)
        u, v = tree.sub(xi, x), tree.sub(eta, y)
        slope_x, slope_y = tree.dot(gx, u), tree.dot(hy, v)
        change_x = tree.dot(tree.sub(hx, gx), u)
        bend = 0.5 * (change_x + tree.dot(tree.sub(hy, self.gradient.y), v))

        untilted = tree.dot(self.tilt.x, u) - tree.dot(self.tilt.y, v)
        from_values = slope_y - slope_x - (cast(Array, trial.upper) - lower - untilted)
        clear = trial.scale > CLEAR_OF_ROUNDING * jnp.finfo(bend.dtype).eps * jnp.abs(lower)
        # For a convex-concave L the true B is at most twice the estimate; more is rounding.
        bend = jnp.maximum(jnp.where(clear, jnp.clip(from_values, bend, 2 * bend), bend), 0)
        bend = jnp.where(jnp.isfinite(from_values), bend, jnp.nan)
        in_y = jnp.clip(0.5 * tree.dot(tree.sub(gy, self.gradient.y), v), 0, bend)
        self.bend = Point(bend - in_y, in_y)
        return Response(tree.sub(hy, gy), bend, 3)

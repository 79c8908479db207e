"""How far a point is from optimal: the stopping test, on the user's own numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..metric import Metric, proximal_step
from ..problem import Point
from .equilibration import Scales
from .form import Form
from .sides import finite_part

# A bound this many times 1 + |x| away would turn the rounding of a reduced cost into a gap.
FAR = 1e7


class Errors(NamedTuple):
    primal: Array
    dual: Array
    gap: Array

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)


def _norm(v: Array) -> Array:
    return jnp.sqrt(jnp.sum(v * v))


def row_violation(form: Form, excess: Array) -> Array:
    """By how much `excess` = Ax − b lies outside the rows' sides."""
    return excess - jnp.clip(excess, form.Y.lower, form.Y.upper)


def primal_error(form: Form, scales: Scales, point: Point, Ax: Array) -> Array:
    """The violation of the rows over 1 + ‖b‖, where only rows that bind count towards ‖b‖."""
    (x, y), units = point, scales.units
    violation = row_violation(form, Ax - form.b)
    binds = (y != 0) | (violation != 0) | (form.Y.lower == form.Y.upper)
    side = jnp.where(violation != 0, violation < 0, y > 0)
    side = form.b + finite_part(jnp.where(side, form.Y.lower, form.Y.upper))
    side = jnp.where(binds, jnp.minimum(jnp.abs(side), jnp.abs(Ax - violation)), 0)
    # The same test in equilibrated units keeps a large row from hiding a small one.
    size = jnp.minimum(scales.primal, 1) + _norm(side * units.y) + _norm(x / units.x)
    return jnp.maximum(_norm(violation) / (1 + _norm(side)), _norm(violation * units.y) / size)


def errors(
    form: Form, scales: Scales, point: Point, image: tuple[Array, Array | None], reduced: Array
) -> Errors:
    """The relative errors of a point in X × Y, given its image and its reduced costs."""
    (x, y), (Ax, Qx), units = point, image, scales.units
    bound = jnp.where(reduced > 0, form.X.lower, form.X.upper)
    held = jnp.abs(bound) < FAR * (1 + jnp.abs(x))
    unheld = jnp.where(held, 0, reduced)
    size = jnp.minimum(scales.dual, 1) + _norm(form.c * units.x) + _norm(y / units.y)
    dual = jnp.maximum(_norm(unheld) / (1 + _norm(form.c)), _norm(unheld * units.x) / size)

    curve = 0 if Qx is None else jnp.sum(x * Qx) / 2
    upper = jnp.sum(form.c * x) + curve
    lower = jnp.sum(form.b * y) - form.Y.value(y) - curve
    lower += jnp.sum(reduced * jnp.where(held, bound, 0))
    # Neither a large offset nor tiny costs may make the test easier.
    shifted = jnp.abs(upper + form.offset) + jnp.abs(lower + form.offset)
    size = jnp.minimum(jnp.abs(upper) + jnp.abs(lower), shifted)
    gap = jnp.abs(upper - lower) / (jnp.minimum(scales.primal * scales.dual, 1) + size)
    return Errors(primal_error(form, scales, point, Ax), dual, gap)


def fixed_point_residual(form: Form, metric: Metric, point: Point, gradient: Point) -> Array:
    """The length, in the metric, of a projected gradient step from `point`."""
    xi, dx = proximal_step(form.X, point.x, -gradient.x, metric.tx)
    eta, dy = proximal_step(form.Y, point.y, gradient.y, metric.ty)
    return jnp.sqrt(jnp.sum(dx * (xi - point.x)) + jnp.sum(dy * (eta - point.y)))

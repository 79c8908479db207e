"""How far a point is from optimal: the stopping test, on the user's own numbers.

It is PDLP's test: the rows' violation over 1 + ‖b‖, the reduced costs that no bound answers for
over 1 + ‖c‖, and the gap over 1 + |primal| + |dual|. Each part is tightened where that test would
pass a wrong answer. A bound so far away that it would only magnify rounding counts as infinite.

A small gap bounds the objective's error only at a feasible point. Otherwise, with (x*, y*) optimal,

    −|y*|ᵀ|violation| ≤ objective − optimum ≤ gap + |x*|ᵀ|unanswered reduced costs|

so those two sums, with the point in place of (x*, y*), must be small too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._util.inline import clip, where
from .._util.sums import sums
from ..core.metric import Metric, proximal_step
from ..core.problem import Point
from .equilibration import Scales
from .form import Form
from .shapes import Primal, Scalar
from .sides import finite_part
from .tuning import Stopping


class Errors(NamedTuple):
    primal: Scalar
    dual: Scalar
    gap: Scalar
    objective: Scalar  # what the two residuals can add to the objective's error

    @property
    def kkt(self) -> Scalar:
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)


class _Totals(NamedTuple):
    """Sums over the rows, or over the columns."""

    violation: Array  # squared norms, in the user's units
    data: Array
    scaled_violation: Scalar  # squared norms, equilibrated
    scaled_data: Scalar
    scaled_point: Scalar
    dual_objective: Scalar

    def error(self, floor: Scalar, other: "_Totals") -> Scalar:
        """The test in equilibrated units too keeps a large row from hiding a small one."""
        size = jnp.minimum(floor, 1) + jnp.sqrt(self.scaled_data + other.scaled_point)
        plain = jnp.sqrt(self.violation) / (1 + jnp.sqrt(self.data))
        return jnp.maximum(plain, jnp.sqrt(self.scaled_violation) / size)

    def beyond_rounding(self, weighted: Scalar, other: "_Totals") -> Scalar:
        """A sum of these violations `weighted` with their multipliers, less its rounding."""
        terms = jnp.sqrt(self.scaled_point) * jnp.sqrt(self.scaled_data + other.scaled_point)
        return weighted - Stopping.noise * jnp.finfo(terms.dtype).eps * terms


def _squares(violation: Array, data: Array, point: Array, unit: Array) -> list[Array]:
    return [v * v for v in (violation, data, violation * unit, data * unit, point / unit)]


def _is_held(x: Primal, reduced: Primal, bound: Primal, terms: Primal) -> Array:
    """Whether the bound answers for the reduced cost. A far one would turn rounding into a gap."""
    noise = jnp.abs(reduced) < Stopping.ulps * jnp.finfo(x.dtype).eps * terms
    size = 1 + jnp.abs(x)
    return jnp.abs(bound) < where(noise, Stopping.loose * size, Stopping.far * size)


def errors(
    form: Form, scales: Scales, point: Point, image: tuple[Array, Array | None], reduced: Primal
) -> Errors:
    """The relative errors of a point in X × Y, given its image and its reduced costs."""
    (x, y), (Ax, Qx), units, Y = point, image, scales.units, form.Y

    # Only rows that bind count towards ‖b‖, or one huge idle side would let anything pass.
    violation = Ax - form.b - clip(Ax - form.b, Y.lower, Y.upper)
    binds = (y != 0) | (violation != 0) | (Y.lower == Y.upper)
    side = form.b + finite_part(where(y > 0, Y.lower, Y.upper))
    b = where(y != 0, jnp.minimum(jnp.abs(side), jnp.abs(Ax - violation)), Ax - violation)
    rows = _Totals(*sums(*_squares(violation, where(binds, b, 0), y, units.y), y * side))

    bound = where(reduced > 0, form.X.lower, form.X.upper)
    terms = jnp.abs(form.c) + jnp.sqrt(rows.scaled_point / max(y.size, 1)) / units.x
    held = _is_held(x, reduced, bound, terms if Qx is None else terms + jnp.abs(Qx))
    # What a bound answers for is no part of ‖c‖, or one huge cost would let anything pass.
    c = where(held, jnp.minimum(jnp.abs(form.c), jnp.abs(form.c - reduced)), form.c)
    curve = 0 if Qx is None else x * Qx / 2
    *totals, upper, above = sums(
        *_squares(where(held, 0, reduced), c, x, units.x),
        reduced * where(held, bound, 0) - curve,
        form.c * x + curve,
        jnp.abs(where(held, 0, reduced) * x),
    )
    columns = _Totals(*totals)

    # Neither a large offset nor tiny costs may make the gap look small.
    lower = rows.dual_objective + columns.dual_objective
    shifted = jnp.abs(upper + form.offset) + jnp.abs(lower + form.offset)
    size = jnp.minimum(jnp.abs(upper) + jnp.abs(lower), shifted)
    size += jnp.minimum(scales.primal * scales.dual, 1)
    # A violated row's multiplier may have far to grow, so any row may get the weight of all.
    below = jnp.sqrt(rows.scaled_point) * jnp.sqrt(rows.scaled_violation)
    off = jnp.maximum(rows.beyond_rounding(below, columns), columns.beyond_rounding(above, rows))
    primal, dual = rows.error(scales.primal, columns), columns.error(scales.dual, rows)
    return Errors(primal, dual, jnp.abs(upper - lower) / size, off / (Stopping.slack * size))


def rounding(form: Form, point: Point) -> Scalar:
    """About how much error the rounding of the data and of the products can hide at `point`."""
    (x, y), A = point, form.A.map(jnp.square)
    rows = where((y != 0) | (form.Y.lower == form.Y.upper), A.times(x * x), 0)
    columns = A.transposed_times(y * y)
    if form.Q is not None:
        columns += form.Q.map(jnp.square).times(x * x)
    # A reduced cost errs only towards a side with no bound, and not while x rests on a bound.
    open_sides = jnp.isinf(form.X.lower).astype(x.dtype) + jnp.isinf(form.X.upper)
    inside = (form.X.lower < x) & (x < form.X.upper)
    costs = where(inside, form.c**2, jnp.minimum(form.c**2, columns))
    columns = where(inside, columns * open_sides / 2, 0)
    primal, b = map(jnp.sqrt, sums(rows, where(rows > 0, form.b**2, 0)))
    dual, c = map(jnp.sqrt, sums(columns, costs))
    return jnp.finfo(x.dtype).eps / 2 * jnp.maximum(primal / (1 + b), dual / (1 + c))


def gap_rounding(form: Form, y: Array) -> Scalar:
    """About how much of the gap is lost where the terms of the dual objective cancel."""
    terms = y * form.b
    return jnp.finfo(y.dtype).eps * jnp.linalg.norm(terms / (1 + 2 * jnp.abs(jnp.sum(terms))))


def fixed_point_residual(form: Form, metric: Metric, point: Point, gradient: Point) -> Scalar:
    """The length, in the metric, of a projected gradient step from `point`."""
    xi, dx = proximal_step(form.X, point.x, -gradient.x, metric.tx)
    eta, dy = proximal_step(form.Y, point.y, gradient.y, metric.ty)
    return jnp.sqrt(jnp.sum(dx * (xi - point.x)) + jnp.sum(dy * (eta - point.y)))

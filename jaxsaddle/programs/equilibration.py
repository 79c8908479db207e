"""Units for x and y in which the entries of the matrices, and the data, are of one size.

A diagonal metric is a scaling, so no scaled copy of the program is ever made. The units only set
the first metric and the floors under later ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..problem import Point
from .form import Form
from .sums import sums

GEOMETRIC_SWEEPS = 8
SUM_SWEEPS = 2


class Scales(NamedTuple):
    units: Point  # diag(units.y)·A·diag(units.x) is equilibrated
    primal: Array  # the size of the rows' sides in these units, a guess at that of x
    dual: Array  # the size of the costs, a guess at that of y


def _geometric(form: Form) -> Point:
    """Make the geometric mean of each row's and each column's entries one."""
    present = form.A.map(lambda a: (a != 0).astype(a.dtype))
    logs = form.A.map(lambda a: jnp.log(jnp.where(a != 0, jnp.abs(a), 1)))
    x, y = jnp.ones_like(form.c), jnp.ones_like(form.b)
    row_sum, row_count = logs.times(x), jnp.maximum(present.times(x), 1)
    column_sum, column_count = logs.transposed_times(y), jnp.maximum(present.transposed_times(y), 1)

    def sweep(_: Array, exponents: Point) -> Point:
        rows = -(row_sum + present.times(exponents.x)) / row_count
        return Point(-(column_sum + present.transposed_times(rows)) / column_count, rows)

    exponents = jax.lax.fori_loop(0, GEOMETRIC_SWEEPS, sweep, Point(0 * x, 0 * y))
    return Point(jnp.exp(exponents.x), jnp.exp(exponents.y))


def coupling(form: Form, size: Point) -> Point:
    """|A|ᵀT + |Q|S and |A|S: the most that a motion of (S, T) can change the two gradients."""
    A = abs(form.A)
    on_x = A.transposed_times(size.y)
    return Point(on_x if form.Q is None else on_x + abs(form.Q).times(size.x), A.times(size.x))


def _typical(v: Array) -> Array:
    """The geometric mean of the entries that are not zero, which a few huge ones do not upset."""
    logs, count = sums(jnp.log(jnp.where(v != 0, jnp.abs(v), 1)), (v != 0).astype(v.dtype))
    return jnp.exp(logs / jnp.maximum(count, 1))


def equilibrate(form: Form) -> Scales:
    """Geometric sweeps, then sweeps that bring absolute sums near one."""

    def sweep(_: Array, units: Point) -> Point:
        def rescale(unit: Array, total: Array) -> Array:
            return jnp.where(total > 0, jnp.sqrt(unit) * jax.lax.rsqrt(total), unit)

        return jax.tree.map(rescale, units, coupling(form, units))

    units = jax.lax.fori_loop(0, SUM_SWEEPS, sweep, _geometric(form))
    return Scales(units, _typical(form.b * units.y), _typical(form.c * units.x))

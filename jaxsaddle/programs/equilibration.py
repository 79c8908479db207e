"""Units for x and y in which the entries of the matrices, and the data, are of one size.

A diagonal metric is a scaling, so no scaled copy of the program is ever made. The units only set
the first metric and the floors under later ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util.inline import where
from .._util.sums import sums
from ..core.problem import Point
from .form import Form
from .shapes import Scalar
from .tuning import Scaling


class Scales(NamedTuple):
    units: Point  # diag(units.y)·A·diag(units.x) is equilibrated
    primal: Scalar  # the size of the rows' sides in these units, a guess at that of x
    dual: Scalar  # the size of the costs, a guess at that of y


def _logs(v: Array) -> tuple[Array, Array]:
    """log|v| and a one, for each entry that is more than the rounding of the largest."""
    size = jnp.abs(v)
    counts = size > 4 * jnp.finfo(v.dtype).eps * jnp.max(size, initial=0)
    return jnp.log(where(counts, size, 1)), counts.astype(v.dtype)


def _mean(logs: Array, counts: Array, exponents: Array) -> Array:
    total, count = sums(logs + counts * exponents, counts)
    return total / jnp.maximum(count, 1)


def _geometric(form: Form, b: tuple[Array, Array], c: tuple[Array, Array]) -> Point:
    """Make each row's and each column's geometric mean one, with b and c as a column and a row."""
    present = form.A.map(lambda a: (a != 0).astype(a.dtype))
    logs = form.A.map(lambda a: jnp.log(where(a != 0, jnp.abs(a), 1)))
    x, y = jnp.ones_like(form.c), jnp.ones_like(form.b)
    rows = logs.times(x), present.times(x), *b
    columns = logs.transposed_times(y), present.transposed_times(y), *c

    def balance(own: Array, others: Array, line: tuple[Array, ...]) -> Array:
        total, count, data, counts = line
        total += others + Scaling.data_weight * (data - counts * _mean(data, counts, own))
        return -total / jnp.maximum(count + Scaling.data_weight * counts, Scaling.data_weight)

    def sweep(_: Array, exponents: Point) -> Point:
        y = balance(exponents.y, present.times(exponents.x), rows)
        return Point(balance(exponents.x, present.transposed_times(y), columns), y)

    exponents = jax.lax.fori_loop(0, Scaling.geometric_sweeps, sweep, Point(0 * x, 0 * y))
    return Point(jnp.exp(exponents.x), jnp.exp(exponents.y))


def coupling(form: Form, size: Point) -> Point:
    """|A|ᵀT + |Q|S and |A|S: the most that a motion of (S, T) can change the two gradients."""
    A = abs(form.A)
    on_x = A.transposed_times(size.y)
    return Point(on_x if form.Q is None else on_x + abs(form.Q).times(size.x), A.times(size.x))


def _forbidding(form: Form) -> Array:
    """The masks of the big Ms among the costs, which are meant to keep a variable on its bound."""
    size, bounded = jnp.abs(form.c), jnp.isfinite(where(form.c > 0, form.X.lower, form.X.upper))
    large = bounded & (size >= Scaling.big_cost)
    rest = jnp.max(where(large, 0, size), initial=0)
    return large & (size >= Scaling.cost_gap * rest) & (rest > 0)


def equilibrate(form: Form) -> Scales:
    """Geometric sweeps, then sweeps that bring absolute sums near one."""

    def sweep(_: Array, units: Point) -> Point:
        def rescale(unit: Array, total: Array) -> Array:
            return where(total > 0, jnp.sqrt(unit) * jax.lax.rsqrt(total), unit)

        return jax.tree.map(rescale, units, coupling(form, units))

    met = (form.b + form.Y.lower <= 0) & (form.b + form.Y.upper >= 0)
    idle = met & (jnp.abs(form.b) > Scaling.idle)
    b, c = _logs(where(idle, 0, form.b)), _logs(where(_forbidding(form), 0, form.c))
    units = jax.lax.fori_loop(0, Scaling.sum_sweeps, sweep, _geometric(form, b, c))
    # Geometric means, which a few huge entries do not upset.
    primal, dual = _mean(*b, jnp.log(units.y)), _mean(*c, jnp.log(units.x))
    return Scales(units, jnp.exp(primal), jnp.exp(dual))

"""Inequalities whose bound is infinite, as in `x - upper` where only some entries have a limit.

A zero multiplier times −∞ is NaN, so a constant stands in for them. A convex function that is −∞
at one point is so inside all its domain. So they are found at the start, and L keeps its degree.
They are those to which `find_units` gives the unit zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._util import tree
from ..._util.checks import known
from ..._util.inline import where
from ...core.problem import Point
from ...core.status import Status


def _inequalities(numbers: Point) -> Point:
    return Point(*(tuple(v.ineq for v in links) for links in numbers))


def is_possible(units: Point, storable: bool) -> bool:
    """Whether there may be any. A saved run may be loaded into one that had other data."""
    leaves = jax.tree.leaves(_inequalities(units))
    return any(storable or not known(v) or not np.all(v) for v in leaves)


def positive(units: Point) -> Point:
    return tree.map(lambda unit: where(unit > 0, unit, 1), units)


def masked(units: Point, values: Point) -> Point:
    mask = lambda unit, g: where(unit > 0, g, -1)
    link = lambda unit, v: v._replace(ineq=tree.map(mask, unit.ineq, v.ineq))
    return Point(*(tuple(map(link, *pair)) for pair in zip(units, values, strict=True)))


def checked(units: Point, values: Point, code: Array) -> Array:
    """The status `code`, unless a function that was not convex has come back from −∞."""
    is_missed = lambda unit, g: jnp.any((unit == 0) & ~(g <= 0))
    missed = jax.tree.leaves(tree.map(is_missed, _inequalities(units), _inequalities(values)))
    return where(jnp.any(jnp.stack(missed)), jnp.int32(Status.nonfinite), code)

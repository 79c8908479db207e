"""Inequalities whose bound is infinite, as in `x - upper` where only some entries have a limit.

A zero multiplier times −∞ is NaN, so a constant stands in for them. A convex function that is −∞
at one point is so inside all its domain. So they are found at the start, and L keeps its degree.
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


def find(units: Point) -> Point:
    """For each link, the masks of the inequalities that `find_units` gave no unit."""
    return tree.map(lambda unit: unit == 0, _inequalities(units))


def _inequalities(numbers: Point) -> Point:
    return Point(*(tuple(v.ineq for v in links) for links in numbers))


def is_needed(masks: Point, storable: bool) -> bool:
    """A run that may be saved has the same leaves whether or not it was begun under `jit`."""
    return any(np.any(v) if known(v) else not storable for v in jax.tree.leaves(masks))


def masked(masks: Point | None, values: Point) -> Point:
    if masks is None:
        return values
    link = lambda mask, v: v._replace(ineq=tree.map(lambda m, g: where(m, -1, g), mask, v.ineq))
    return Point(*(tuple(map(link, *pair)) for pair in zip(masks, values, strict=True)))


def checked(masks: Point | None, values: Point, code: Array) -> Array:
    """The status `code`, unless a function that was not convex has come back from −∞."""
    if masks is None:
        return code
    missed = tree.map(lambda mask, g: jnp.any(mask & ~(g <= 0)), masks, _inequalities(values))
    return where(jnp.any(jnp.stack(jax.tree.leaves(missed))), jnp.int32(Status.nonfinite), code)

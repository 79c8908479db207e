"""Evaluating L a rounding away from a point, where the tests in it are not tied.

Exactly on a kink or a guard, autodiff may give any slope: x·log(where(x > 0, x, 1)) gets zero at
zero, where it has −∞. Starts and projections land exactly there, and would pass for the answer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util import tree
from .._util.inline import where
from ..core.problem import Point
from ..linalg.probes import noise
from ..sets.bounds import bounds


def least_move(dtype: jnp.dtype) -> float:
    """That of a zero. Its square does not underflow."""
    return float(jnp.finfo(dtype).tiny) ** 0.5


def untied(sets: Point, point: Point) -> Point:
    """Each entry raised by a rounding or two, or lowered if it is at an upper bound of its set."""

    def leaf(v: Array, draw: Array, lower: Array, upper: Array) -> Array:
        shift = (1.5 + draw / 4) * (jnp.finfo(v.dtype).eps * jnp.abs(v) + least_move(v.dtype))
        shift = where(v + shift < upper, shift, where(v - shift > lower, -shift, 0))
        return jax.lax.stop_gradient(shift)

    lower, upper = map(Point, *map(bounds, sets, point))
    return tree.add(point, tree.map(leaf, point, noise(point, jnp.int32(0)), lower, upper))

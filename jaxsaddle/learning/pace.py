"""How long each player's steps are: its curvature, the other player and the noise all limit them.

With lengths measured in the player's frame, an epoch ends by dividing its metric by

    own curvature + answer / motion + NOISE · steps^POWER · jitter / distance

The second term is the solver's rule, the usual motion over the change that it causes in the
gradient. The third keeps the random walk of all steps within the distance travelled. Without
noise it fades, and the steps stay long. No term depends on the scale of L.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._util import tree
from ..core.problem import Point
from ..sets.base import divide
from .frame import Frame

# The first step moves a player by this part of one plus its size.
FIRST_MOVE = 0.01
# The weight of the noise for x and for y. Under a POWER of 1/2 the bias of long steps would fade
# no faster than the noise of the mean.
NOISE_X, NOISE_Y, POWER = 0.5, 0.7, 0.75
# The most that a metric may grow at the end of an epoch.
GROWTH = 4.0
# A player at rest counts as having this part of the other's motion, and of its distance.
LEAST_MOTION, LEAST_DISTANCE = 0.1, 0.03
# A start near the answer counts as this part of the point's size away from it.
NEAR = 0.1


class Sums(NamedTuple):
    """Squared lengths, summed over an epoch. Each holds one number for x and one for y."""

    force: Array  # the projected gradient at the iterate
    force_at_mean: Array
    jitter: Array  # the change of the latter from one batch to the next, over √2
    bend: Array  # the player's own curvature along the force, times the force squared
    motion: Array  # from the mean to the iterate
    answer: Array  # the change of the gradient from the mean to the iterate


def measure(norm: Callable, frames: Point, pair: Point) -> Array:
    """`Frame.length` or `Frame.strength` of the two parts of `pair`."""
    dtype = tree.dtype(frames)
    return jnp.stack(
        [jnp.asarray(norm(*player), dtype) for player in zip(frames, pair, strict=True)]
    )


def first_factors(point: Point, gradient: Point) -> Array:
    """What to multiply unit metrics by. A player that feels no force borrows the other's."""
    dtype = tree.dtype(point)
    size, slope = (jnp.array([tree.largest(v) for v in z], dtype) for z in (point, gradient))
    slope = jnp.where(slope > 0, slope, slope.max())
    return jnp.where(slope > 0, divide(FIRST_MOVE * (1 + size), slope), 1)


def next_factors(
    frames: Point, usual: Sums, mean: Point, start: Point, steps: Array, alpha: Array
) -> Array:
    """What to multiply the metrics by after an epoch whose steps had the means `usual`."""
    travelled = measure(Frame.length, frames, tree.sub(mean, start))
    distance = travelled + usual.motion + NEAR**2 * measure(Frame.length, frames, mean)
    distance = jnp.maximum(distance, LEAST_DISTANCE**2 * distance.max())
    motion = jnp.maximum(usual.motion, LEAST_MOTION**2 * usual.motion.max())
    stiffness = divide(usual.bend, usual.force) + jnp.sqrt(divide(usual.answer, motion))
    weights = jnp.array([NOISE_X, NOISE_Y], steps.dtype)
    limit = stiffness + weights * steps**POWER * jnp.sqrt(divide(usual.jitter, distance))
    return jnp.where(limit > 0, jnp.minimum(1 / limit, GROWTH * alpha), alpha)

"""How long each player's steps are: its curvature, the other player and the noise all limit them.

With lengths measured in the player's metric, an epoch ends by dividing that metric by

    own curvature + answer / motion + weight · steps^power · jitter / distance

The second term is the solver's rule, the usual motion over the change that it causes in the
gradient. The third keeps the random walk of all steps within the distance travelled. Without
noise it fades, and the steps stay long. No term depends on the scale of L.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._util import tree
from ..core.problem import Point
from ..sets.base import divide
from .preconditioner import Preconditioner

PerPlayer = Float[Array, "2"]
Scalar = Float[Array, ""]


class Length:
    first = 0.01  # The first step moves a player by this part of one plus its size.
    growth = 4.0  # The most that a metric may grow at the end of an epoch.
    # A player at rest counts as having this part of the other's motion, and of its distance.
    least_motion, least_distance = 0.1, 0.03
    near = 0.1  # A start near the answer counts as this part of the point's size away from it.


class Noise:
    weights = 0.5, 0.7  # for x and for y
    power = 0.75  # Under 1/2 the bias of long steps would fade no faster than the mean's noise.


class EpochSums(NamedTuple):
    """Squared lengths, summed over an epoch. Each holds one number for x and one for y."""

    force: PerPlayer  # the projected gradient at the iterate
    force_at_mean: PerPlayer
    jitter: PerPlayer  # the change of the latter from one batch to the next, over √2
    bend: PerPlayer  # the player's own curvature along the force, times the force squared
    motion: PerPlayer  # from the mean to the iterate
    answer: PerPlayer  # the change of the gradient from the mean to the iterate


def measure(norm: Callable, preconditioners: Point, pair: Point) -> PerPlayer:
    """`Preconditioner.norm` or its `dual_norm` of the two parts of `pair`."""
    dtype = tree.dtype(preconditioners)
    return jnp.stack(
        [jnp.asarray(norm(*player), dtype) for player in zip(preconditioners, pair, strict=True)]
    )


def first_factors(point: Point, gradient: Point) -> PerPlayer:
    """What to multiply unit metrics by. A player that feels no force borrows the other's."""
    dtype = tree.dtype(point)
    size, slope = (jnp.array([tree.largest(v) for v in z], dtype) for z in (point, gradient))
    slope = jnp.where(slope > 0, slope, slope.max())
    return jnp.where(slope > 0, divide(Length.first * (1 + size), slope), 1)


def next_factors(
    preconditioners: Point,
    usual: EpochSums,
    mean: Point,
    start: Point,
    steps: Scalar,
    alpha: Scalar,
) -> PerPlayer:
    """What to multiply the metrics by after an epoch whose steps had the means `usual`."""
    travelled = measure(Preconditioner.norm, preconditioners, tree.sub(mean, start))
    distance = (
        travelled
        + usual.motion
        + Length.near**2 * measure(Preconditioner.norm, preconditioners, mean)
    )
    distance = jnp.maximum(distance, Length.least_distance**2 * distance.max())
    motion = jnp.maximum(usual.motion, Length.least_motion**2 * usual.motion.max())
    stiffness = divide(usual.bend, usual.force) + jnp.sqrt(divide(usual.answer, motion))
    weights = jnp.array(Noise.weights, steps.dtype)
    limit = stiffness + weights * steps**Noise.power * jnp.sqrt(divide(usual.jitter, distance))
    return jnp.where(limit > 0, jnp.minimum(1 / limit, Length.growth * alpha), alpha)

"""Trying first units by real moves, since the Hessian may hold over a far shorter range than they.

At the centre of a curved constraint whose multiplier is zero, it shows neither a slope nor the
curvature. On the flank of a softplus or an exponential it may be as small as 1e-300.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.kernel import stored
from .._util import tree
from .._util.inline import where
from ..core.problem import Point
from ..linalg.probes import noise
from ..method.scaling import ROUNDING
from .probing import Evaluate, halfway
from .units import longest

# A move of this part of the units may change the gradient by this part of their energy. Until it
# does, the energy falls by this factor.
TRIED, ALLOWED, RETREAT = 0.01, 0.1, 4


class Guess(NamedTuple):
    """First units, and what says how they shorten as their energy falls."""

    units: Point
    energy: Float[Array, ""]
    roots: Point  # the units for an energy of one, if curvature alone counted
    slopes: Point

    def lowered(self, energy: Float[Array, ""]) -> Point:
        def leaf(unit: Array, root: Array, slope: Array) -> Array:
            unit = jnp.fmin(jnp.fmin(unit, root * jnp.sqrt(energy)), energy / slope)
            return jnp.maximum(unit, 1 / longest(unit.dtype))

        return tree.map(leaf, self.units, self.roots, self.slopes)


def tried(evaluate: Evaluate, sets: Point, point: Point, gradient: Point, guess: Guess) -> Point:
    """The units of the `guess`, or else those for the first lower energy at which they hold.

    A flank bends on one side only, so both are tried. A gradient that jumps at the very point says
    nothing about lengths.
    """
    draw, limits = noise(point, jnp.int32(0)), jnp.finfo(guess.energy.dtype)
    least = tree.map(lambda z: ROUNDING * limits.eps * jnp.abs(z) + 1 / longest(z.dtype), point)
    # The rows that asked for the energy may have had their units cut since.
    most = jnp.minimum(tree.largest(tree.mul(guess.units, guess.slopes)), limits.max)
    energy = where(most > 0, jnp.fmin(guess.energy, most), guess.energy)

    def attempt(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        units, energy, side = state
        aim = tree.add_scaled(point, 2 * side * TRIED, tree.mul(units, draw))
        end = Point(sets.x.confine(aim.x), sets.y.confine(aim.y))
        value, new = evaluate(stored(halfway(point, end)))
        change = tree.dot(units, tree.absolute(tree.sub(new, gradient))) / tree.size(point)
        holds = jnp.isfinite(value) & (change <= ALLOWED * energy)
        lower = guess.lowered(energy / RETREAT), energy / RETREAT, side
        return tree.where(holds, (units, energy, side - 2), lower)

    def is_open(state: tuple[Point, Array, Array]) -> Array:
        units, energy, side = state
        moves = TRIED * tree.largest(tree.div(units, least)) > 1
        return (side >= -1) & moves & (energy > 0) & (energy < jnp.inf)

    start = guess.units, energy, jnp.ones_like(energy)
    units, _, side = jax.lax.while_loop(is_open, attempt, start)
    return tree.where(side < -1, units, guess.units)

"""Condensed equations: Newton steps for a small player against a large one of any size.

The multipliers of constraints and of kinks are often many, but L ties none of them to another.
One projection then solves their equations, and leaves a Schur complement for the small player.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._util import tree
from ..._util.inline import where
from ...core.problem import Point
from ...linalg.jacobian import linearize
from ...linalg.probes import signs
from .iterate import Iterate
from .scaled import Scaled, Vector
from .system import Linear, System

# The small player has at most this many entries.
MOST_KEPT = 2048
# Ties within the large player count as none under the rounding unit to this power, relatively.
# Its curvature counts as at least the rounding unit to the second.
LEAK_POWER, FLAT_POWER = 0.6, 0.6


def is_possible(sizes: Point) -> bool:
    return 0 < min(sizes) <= MOST_KEPT


def _diagonal(H: Linear, rest: Bool[Array, " n"], way: Vector) -> Vector:
    way = where(rest, way, 0)
    return tree.zero_nonfinite(where(rest, H(way) / way, 0))


def kept(scaled: Scaled, p: Vector, sizes: Point) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The first coordinate of the smaller player that can be kept, and their number or zero.

    It can if the Jacobian is diagonal within its opponent: two probes then read the same diagonal.
    """
    H, leak = linearize(scaled.field, p, 1 + jnp.abs(p))[1], jnp.finfo(p.dtype).eps ** LEAK_POWER

    def probe(k: Array) -> Vector:
        return _diagonal(H, (scaled.sign < 0) == (k < 2), signs(p, k))

    a, b = jax.lax.map(probe, jnp.arange(4, dtype=jnp.int32)).reshape(2, 2, -1).swapaxes(0, 1)
    x, y = jnp.all(jnp.abs(a - b) <= leak * jnp.abs(a), 1) & (jnp.array(sizes) <= MOST_KEPT)
    y &= ~x | (sizes.y < sizes.x)
    return where(y, jnp.int32(sizes.x), 0), where(y, sizes.y, where(x, jnp.int32(sizes.x), 0))


def response(scaled: Scaled, at: Iterate, equations: System, rest: Bool[Array, " n"]) -> Linear:
    """How the `rest` of p moves under a force, while the kept coordinates stand still.

    That is the derivative of a proximal step whose length is one over their own curvature.
    """
    p, n, mu = at.p, at.n, at.mu
    curvature = equations.diagonal + jnp.abs(_diagonal(equations.H, rest, signs(p, jnp.int32(0))))
    flat = jnp.finfo(p.dtype).eps ** FLAT_POWER
    t = scaled.admit(where(rest, 1 / jnp.maximum(curvature, flat), 1))
    D = linearize(lambda v: scaled.project(v, t, mu), p + t * n, 1 + jnp.abs(p))[1]
    return lambda force: where(rest, D(where(rest, t * force, 0)), 0)

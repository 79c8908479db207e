"""The unknowns of Newton's method towards the proximal point of z, which solves

    G = F(p) + ρ(p − z) + n − s_lower + s_upper = 0,      p = Π(p + t·n),

where n is a normal vector of the sets at p. This is Robinson's normal map, so F is evaluated in
the sets alone. Newton's method finds one active bound after another only slowly, and L may be
undefined on them. So bounds on single coordinates have multipliers s of their own. Curved sets have
no such coordinates, and there Π itself is smoothed by a barrier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .scaled import Scaled, Vector
from .smoothing import Smoothing
from .system import Matrix

Sides = Float[Array, "2 n"]


class Factors(NamedTuple):
    """What one step's linear algebra leaves to the next."""

    matrix: Matrix | None  # the Jacobian of F, whole or on the working set, as last formed
    # How often in a row condensing has failed to solve dense equations; `None` if it is not tried.
    failures: Int[Array, ""] | None = None


class Iterate(NamedTuple):
    p: Vector
    n: Vector
    s: Sides  # zero where there is no bound, or the projection has taken it over
    field: Vector  # F(p)
    t: Vector
    rho: Float[Array, ""]
    factors: Factors | None
    error: Float[Array, ""]  # ‖G‖² and the sum of the products s·(distance to the bound)
    smoothing: Smoothing | None  # if a set is curved

    @property
    def mu(self) -> Float[Array, ""] | None:
        return None if self.smoothing is None else self.smoothing.mu

    @property
    def residual(self) -> Vector:
        """G, with z at p."""
        return self.field + self.n - self.s[0] + self.s[1]


def signed(v: Vector) -> Sides:
    """A move of p as the changes of its distances to the lower and the upper bounds."""
    return jnp.stack([v, -v])


def room(scaled: Scaled, p: Vector) -> Sides:
    return jnp.stack([p - scaled.bounds[0], scaled.bounds[1] - p])

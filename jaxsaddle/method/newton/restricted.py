"""A problem cut down to a working set, by pinning the coordinates outside it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._util.inline import where
from ...core.problem import Point
from .scaled import Scaled, Vector

# A pinned coordinate is handed to a projection this many units beyond its bound.
BEYOND = 1e6


class Restricted(Scaled):
    """`whole`, with the `pinned` coordinates as they are at p."""

    def __init__(self, whole: Scaled, p: Vector, pinned: Bool[Array, " n"]):
        vars(self).update(vars(whole))
        self.whole, self.p, self.pinned = whole, p, pinned
        lower, upper = whole.bounds
        self.aim = p + BEYOND * where(p <= lower, -1, where(p >= upper, 1, 0)).astype(p.dtype)
        self.bounds = where(pinned, p, whole.bounds)

    def project(self, v: Vector, t: Vector, mu: Array | None = None) -> Vector:
        found = self.whole.project(where(self.pinned, self.aim, v), t, mu)
        return where(self.pinned, self.p, found)

    def confine(self, v: Vector, t: Vector) -> Point:
        return self.whole.confine(where(self.pinned, self.aim, v), t)

    def strain(self, p: Vector, field: Vector) -> Float[Array, ""]:
        """The square of the force with which the pinned would move at p, where F is `field`."""
        t = self.admit(jnp.ones_like(p))
        return jnp.sum(where(self.pinned, (self.whole.project(p - t * field, t) - p) ** 2 / t, 0))

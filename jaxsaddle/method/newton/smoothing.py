"""The weight μ of the barriers that smooth curved sets, and how it falls along the central path.

A smoothed projection keeps every point exactly on that path, so no step has to stop short of a
boundary. But a step that bends the projection much leaves a residual that is large in the
barrier's own norm, however small it looks. Such a step is halved, and μ then falls more slowly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._util.inline import where
from .scaled import Scaled, Vector

# A step aims to keep this part of μ. The part shrinks by the same factor after a full step, down
# to the second number.
KEPT, LEAST_KEPT = 0.3, 0.01
# The work of a step's departure from its linear model may be this part of μ for each coordinate.
# At 1 a run can lose the path and take ten times the steps.
BEND, ULPS = 0.1, 16


class Smoothing(NamedTuple):
    mu: Float[Array, ""]
    kept: Float[Array, ""]  # the part of it that the next step aims to keep

    @staticmethod
    def first(depth: Array, p: Vector, residual: Vector) -> "Smoothing":
        """Enough to cover the duality gap that the residual suggests."""
        return Smoothing(depth**2 + jnp.mean(jnp.abs(residual * p)), jnp.full_like(depth, KEPT))

    def after(self, halvings: Int[Array, ""]) -> "Smoothing":
        slower = where(halvings > 1, 1, 2 * KEPT).astype(self.mu.dtype)
        faster = jnp.maximum(KEPT * self.kept, LEAST_KEPT)
        return self._replace(kept=where(halvings > 0, slower, faster))


class Tangent(NamedTuple):
    """The central path at one point."""

    at: Smoothing
    drift: Vector  # the move of p if μ fell to zero at its present rate
    size: Float[Array, ""]  # the coordinates that are smoothed
    rounding: Float[Array, ""]  # of a projection

    @staticmethod
    def of(scaled: Scaled, v: Vector, t: Vector, at: Smoothing) -> "Tangent":
        drift = jax.jvp(lambda mu: scaled.project(v, t, mu), (at.mu,), (-at.mu,))[1]
        size = jnp.maximum(jnp.sum(drift != 0), 1).astype(v.dtype)
        return Tangent(at, drift, size, ULPS * jnp.finfo(v.dtype).eps * jnp.abs(v).max())

    def aim(self, centring: Array, least: Array) -> Float[Array, ""]:
        """The next μ, which falls by `centring` at most and not under `least`."""
        mu, kept = self.at
        return jnp.minimum(jnp.maximum(jnp.maximum(centring, kept) * mu, least), mu)

    def is_tame(self, move: Vector, linear: Vector, dv: Vector, t: Vector, mu: Array) -> Array:
        """Whether p's `move` is near enough to its `linear` model, as p + t·n moves by dv."""
        linear += (1 - mu / self.at.mu) * self.drift
        missed = jnp.maximum(jnp.abs(move - linear) - self.rounding, 0)
        work = missed * (jnp.abs(linear) + jnp.abs(dv - linear)) / t
        return work.sum() <= BEND * self.size * mu

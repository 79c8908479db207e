"""A problem cut down to a part of its sets in which Newton's method is quick and sure.

The coordinates outside a working set are pinned. One with an L1 term keeps to one side of zero,
where the term is linear and zero is a bound like any other.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._util.inline import clip, where
from ...core.problem import Point
from ...sets import L1
from ...sets.bounds import norm_terms
from .scaled import Scaled, Vector

# A pinned coordinate is handed to a projection this many units beyond its bound.
BEYOND = 1e6


class Restricted(Scaled):
    """`whole` around p. Unless it is `sided`, L1 terms stay as they are.

    Attributes:
        narrower: whether anything was cut.
    """

    def __init__(self, whole: Scaled, p: Vector, pinned: Bool[Array, " n"], sided: Bool[Array, ""]):
        vars(self).update(vars(whole))
        self.whole, self.p, self.pinned = whole, p, pinned
        lower, upper = whole.bounds
        self.aim = p + BEYOND * where(p <= lower, -1, where(p >= upper, 1, 0)).astype(p.dtype)

        terms = map(norm_terms, whole.sets, whole.unscale(p), [(L1,)] * 2)
        weight, least, most = (whole.scale(Point(*v)) for v in zip(*terms, strict=True))
        self.linear = sided & (weight > 0) & ~pinned
        up = where(p == 0, ((whole.field(p) <= 0) & (most > 0)) | (least >= 0), p > 0)
        side = where(up, jnp.stack([least.clip(0), most]), jnp.stack([least, most.clip(None, 0)]))
        weight *= whole.unit * (whole.unit / whole.energy)
        self.slope = where(self.linear, where(up, weight, -weight), 0)
        self.bounds = where(pinned, p, where(self.linear, side, whole.bounds))
        self.narrower = jnp.any(pinned | self.linear)

    def field(self, z: Vector) -> Vector:
        return self.whole.field(z) + self.slope

    def _aimed(self, v: Vector) -> Vector:
        return where(self.pinned, self.aim, where(self.linear, clip(v, *self.bounds), v))

    def project(self, v: Vector, t: Vector) -> Vector:
        v = self._aimed(v)
        return where(self.pinned, self.p, where(self.linear, v, self.whole.project(v, t)))

    def confine(self, v: Vector, t: Vector) -> Point:
        return self.whole.confine(self._aimed(v), t)

    def strain(self, p: Vector, field: Vector) -> Float[Array, ""]:
        """The square of the force with which p, where F is `field`, would leave the part."""
        t = self.admit(jnp.ones_like(p))
        ends = self.whole.project(p - t * (field - self.slope), t), self.project(p - t * field, t)
        return jnp.sum(where(self.pinned | self.linear, (ends[0] - ends[1]) ** 2 / t, 0))

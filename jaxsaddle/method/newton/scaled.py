"""A problem as the inclusion 0 ∈ F(z) + N(z) in one vector, whose entries are of order one."""

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._util import tree
from ..._util.inline import where
from ...core.problem import AbstractProblem, Point
from ...sets.barriers import has_curved_part, smoothed
from ...sets.bounds import bounds, slopes

Vector = Float[Array, " n"]


class Scaled:
    """z is measured in `units` and L in `energy`. F is (∇x L, −∇y L), and N the normal cone.

    Attributes:
        sizes: the entries of x and of y.
        sign: 1 for an entry of x, and −1 for one of y.
        curved: whether a set has a part that a barrier smooths.
        penalised: the entries that have a norm as their term.
        bounds: the lower and the upper bounds of the sets' coordinates.
    """

    def __init__(self, problem: AbstractProblem, units: Point, energy: Array):
        self.problem, self.sets, self.energy = problem, Point(problem.X, problem.Y), energy
        self.sizes = Point(*map(tree.size, units))
        self.curved = has_curved_part(self.sets)
        self.unit, self._unravel = ravel_pytree(units)
        self.sign = self._flat(Point(tree.full_like(units.x, 1), tree.full_like(units.y, -1)))
        self.penalised = self._flat(Point(*map(slopes, self.sets, units))) > 0
        sides = zip(*map(bounds, self.sets, units), strict=True)
        self.bounds = jnp.stack([self.scale(Point(*side)) for side in sides])

    def _flat(self, point: Point) -> Vector:
        return ravel_pytree(point)[0].astype(self.unit.dtype)

    def scale(self, point: Point) -> Vector:
        return self._flat(point) / self.unit

    def unscale(self, z: Vector) -> Point:
        return self._unravel(z * self.unit)

    def _step(self, t: Vector) -> Point:
        return self._unravel(t * self.unit * (self.unit / self.energy))

    def field(self, z: Vector) -> Vector:
        gradient = self.problem.gradient(self.unscale(z))
        return self.sign * self._flat(gradient) * (self.unit / self.energy)

    def is_defined(self, z: Vector) -> Array:
        return jnp.isfinite(self.problem.lagrangian(*self.unscale(z)))

    def admit(self, t: Vector) -> Vector:
        """The largest metric under `t` in which the sets can project."""
        blocks = zip(smoothed(self.sets, self.energy), self._step(t), strict=True)
        step = Point(*(space.admit(v) for space, v in blocks))
        return self.scale(step) * (self.energy / self.unit)

    def project(self, v: Vector, t: Vector, mu: Array | None = None) -> Vector:
        """Given `mu`, curved sets are smoothed by barriers of that weight.

        An entry that the sets leave alone comes back exactly. The rounding of a change of units
        would pass for a normal vector, and F would be made to balance it.
        """
        point = self.unscale(v)
        sets = self.sets if mu is None else smoothed(self.sets, mu * self.energy)
        blocks = zip(sets, point, self._step(t), strict=True)
        found = self._flat(Point(*(space.project(u, step) for space, u, step in blocks)))
        p = found / self.unit
        return p + tree.constant(where(found == self._flat(point), v - p, 0))

    def confine(self, v: Vector, t: Vector) -> Point:
        """The nearest feasible point, in the problem's own units."""
        blocks = zip(self.sets, self.unscale(v), self._step(t), strict=True)
        return Point(*(space.confine(u, step) for space, u, step in blocks))

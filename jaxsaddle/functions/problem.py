"""A Lagrangian known only as a function."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._backend.staging import traced_once
from .._util import tree
from .._util.inline import where
from ..core.metric import Metric
from ..core.problem import AbstractProblem, Point, Reading, Verdict
from ..core.solution import Solution
from ..linalg.jacobian import linearize
from ..sets import AbstractSet
from . import big_m, curvature, diagnosis, equilibration, optimality, probing, units
from .diagnosis import Pace, Progress, Trend
from .function import AbstractFunction
from .memory import Detail, Memory
from .residual import Scales, residual
from .rolling import rolled
from .structure import FunctionStructure
from .ties import untied

UNTIED = Point(False, False)


def _value_and_gradient(function: AbstractFunction, point: Point) -> tuple[Array, Point]:
    return jax.value_and_grad(lambda z: rolled(function, *z))(point)


class Lagrangian(AbstractProblem):
    """The problem whose gradients and curvature come from autodiff."""

    function: AbstractFunction
    X: AbstractSet
    Y: AbstractSet
    fixed: PyTree  # the leaves of the user's (x, y) that are not solved for
    sizes: Point = eqx.field(static=True)  # the entries of x and of y
    # Whether the state may be saved. A saved run loads only into arrays of its own shapes, so the
    # size of the data has no say in those of its metric.
    storable: bool = eqx.field(static=True, default=False, kw_only=True)
    # The parts of a point on which kinks or guards may stand as written, as a pytree prefix.
    tied: Point = eqx.field(static=True, default=UNTIED, kw_only=True)
    # Whether x, and whether y, may have curvature of its own that the user wrote.
    curved: Point = eqx.field(static=True, kw_only=True)
    # Whether the steps are differentiated, so that no leap may stand in for them.
    stepwise: bool = eqx.field(static=True, default=False, kw_only=True)

    def rewritten(
        self, function: AbstractFunction, X: AbstractSet, Y: AbstractSet, start: Point
    ) -> tuple["Lagrangian", Point]:
        """The problem that a rewriting makes of this one, and its start."""
        sizes = Point(*map(tree.size, start))
        return dataclasses.replace(self, function=function, X=X, Y=Y, sizes=sizes), start

    def curved_only(self, x: bool, y: bool) -> "Lagrangian":
        return dataclasses.replace(self, curved=Point(self.curved.x and x, self.curved.y and y))

    def _unrolled(self) -> "Lagrangian":
        return dataclasses.replace(self, stepwise=True)

    @property
    def structure(self) -> FunctionStructure:
        return FunctionStructure(self)

    @property
    def _sets(self) -> Point:
        return Point(self.X, self.Y)

    def _if_tied(self, change: Callable[[Point], Point], old: Point) -> Point:
        """`old`, with the `change` in those parts that may be on ties."""
        if self.exact is self:
            return old
        new = tree.where(self.function.is_tied(), change(old), old)
        return tree.map(lambda tied, new, old: new if tied else old, self.tied, new, old)

    def _beside(self, point: Point, exactly: ArrayLike = False) -> Point:
        move = lambda z: tree.where(exactly, z, traced_once(untied, self._sets, z))
        return self._if_tied(move, point)

    def lagrangian(self, x: PyTree, y: PyTree) -> Array:
        return rolled(self.function, *self._beside(Point(x, y)))

    @property
    def exact(self) -> "Lagrangian":
        """Evaluated at the very point. Units and the metric need its zeros to stay zeros."""
        return dataclasses.replace(self, tied=UNTIED) if any(jax.tree.leaves(self.tied)) else self

    def value(self, point: Point) -> Array:
        return AbstractProblem.value(self.exact, point)

    def _value_and_gradient(self, point: Point, exactly: ArrayLike = False) -> tuple[Array, Point]:
        return traced_once(_value_and_gradient, self.function, self._beside(point, exactly))

    def gradient(self, point: Point) -> Point:
        return self._value_and_gradient(point)[1]

    def _hessian(self, point: Point, unit: Point) -> curvature.Hessian:
        return linearize(self.exact.gradient, point, tree.add(tree.absolute(point), unit))[1]

    def _hessians(self, point: Point, unit: Point) -> Callable[[Point], curvature.Hessian]:
        """Those at points near this one."""
        return lambda z: self._hessian(z, unit)

    def first_memory(self, start: Point) -> Memory:
        dtype, ones = tree.dtype(start), tree.full_like(start, 1)
        zero, count = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        return Memory(
            Scales(ones, ones), Trend(zero, zero), ones, zero, count, Progress.empty(dtype)
        )

    def metric(self, point: Point, motion: Point, memory: Memory) -> Metric:
        structure = FunctionStructure(self)
        return structure.learn(point, motion, memory, self.assess(point, memory), None)

    def assess(self, point: Point, memory: Memory, metric: Metric | None = None) -> Reading:
        value, gradient = self._value_and_gradient(point)
        projected, reading, _ = residual(self._sets, point, value, gradient, memory.scales)
        drive = curvature.drive(projected, gradient, memory.progress.has_edge)
        pace = Pace(jnp.zeros(2, bool), jnp.zeros(2, reading.error.dtype))
        return reading._replace(detail=Detail(drive, pace))

    def examine(
        self,
        point: Point,
        reading: Reading,
        anchor: Point,
        memory: Memory,
        steps: Array,
        tol: Array,
    ) -> Verdict:
        sets, fresh, progress = self._sets, memory.stamp >= 0, memory.progress
        trend, edges = tree.map(lambda v: where(fresh, 0, v), (memory.trend, progress.edges))
        value, gradient = self._value_and_gradient(point)
        unknown = tree.map(lambda z: (z == 0).astype(z.dtype), point)
        hessian = self._hessians(point, tree.where(fresh, unknown, memory.units))
        tried = self._value_and_gradient if self.structure.bends else None
        slope = lambda: gradient if self.exact is self else self.exact.gradient(point)
        first = lambda: equilibration.equilibrate(hessian(point), sets, point, slope(), tried)
        followed = units.follow(memory.units, point, *memory.scales, memory.energy)
        unit, energy, horizon = jax.lax.cond(
            eqxi.unvmap_any(fresh),
            lambda old: tree.where(fresh, first(), old),
            lambda old: old,
            equilibration.First(followed, memory.energy, jnp.zeros_like(tol)),
        )

        big = big_m.find(sets, point, gradient, unit, energy)
        short = big_m.shortened(big, unit, gradient, energy)
        size = optimality.sizes(sets, point, unit, short, trend.growth, tol)
        size = self._if_tied(lambda size: optimality.widened(size, tol), size)
        beyond = diagnosis.beyond(progress, trend, point, self.symmetric and not self.sizes.y)
        known = anchor, edges.astype(jnp.int32), beyond
        centre = probing.Centre(point, value, gradient, size, short, *known)
        reach = optimality.reach(tol)
        found = probing.probe(self._value_and_gradient, sets, centre, reach, steps, self.symmetric)
        terms = optimality.terms(hessian, sets, centre, found, big, progress.vanished, steps, tol)
        scales = Scales(size, terms.allowed)
        projected, reading, unresolved = residual(sets, point, value, gradient, scales)
        total = terms.energy * tree.size(point)
        error = jnp.maximum(reading.error, rolled(self.function.discrepancy, point, total))
        error = jnp.maximum(error, unresolved)
        # A gradient that contradicts convexity, though the values do not, is not to be believed.
        # Nor are first units that were cut: no sweep has yet brought the others into line.
        doubt = (found.bent & ~found.nonconvex) | (fresh & units.is_cut(unit, tol.dtype))
        doubt |= ~tree.all_finite(terms.allowed)  # Beside an overflow any slope is small.
        error = where(doubt, jnp.maximum(error, 1), error)

        progress, trend, status, pace = diagnosis.judge(
            progress, trend, centre._replace(units=unit), found, terms, projected, error, steps, tol
        )
        progress = progress._replace(first_extent=progress.first_extent + horizon)
        # A point that has passed keeps its units, so that it passes again.
        swept = units.sweep(sets, unit, terms.local, terms.wide, terms.energy)
        unit = tree.where(error <= tol, unit, big_m.unless(big, swept, unit))
        memory = Memory(scales, trend, unit, total, ~steps, progress)
        drive = curvature.drive(projected, gradient, progress.has_edge)
        return Verdict(Reading(error, reading.merit, Detail(drive, pace)), status, memory)

    def recorded(self, point: Point) -> Point:
        return self.function.recorded(point)

    def present(self, solution: Solution, memory: Memory) -> Solution:
        solution = self.function.restore(solution)
        pairs = zip((solution.x, solution.y), self.fixed, strict=True)
        x, y = (eqx.combine(v, fixed) if jax.tree.leaves(fixed) else v for v, fixed in pairs)
        return dataclasses.replace(solution, x=x, y=y)

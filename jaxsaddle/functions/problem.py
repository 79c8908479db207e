"""A Lagrangian known only as a function."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._backend.sharding import on_one_device
from .._backend.staging import traced_once
from .._util import tree
from .._util.inline import where
from ..core.metric import Metric
from ..core.problem import AbstractProblem, Point, Reading, Verdict
from ..core.solution import Solution
from ..linalg.jacobian import linearize
from ..method import scaling
from ..method.contraction import Contracted
from ..method.cut import AbstractOracle
from ..method.inertia import InertialUpdate
from ..method.newton.stage import Course, Newton
from ..method.structure import Costs, Structure
from ..method.update import Iterate
from ..sets import AbstractSet, Free
from ..sets.bounds import bounds
from . import curvature, diagnosis, equilibration, optimality, probing, units
from .diagnosis import Pace, Progress, Trend
from .function import AbstractFunction
from .optimality import Scales

# Where L is undefined on the boundary of a set, a move stops short by this part of its length.
SHORT = 0.5
# After these steps, in which the units settle, an examination holds until the steps have grown by
# this factor, unless an epoch moves a player by this part of its size.
FIRST_STEPS, RECENT, SETTLED = 100, 2, 0.1


class Memory(NamedTuple):
    """Its leaves have the order and the shapes of those that release 0.1.0 stored.

    That release kept other things in `trend`, `units` and `progress.edges`, and a count in `stamp`.
    So unless `stamp` is negative these are found anew, as at the start.
    """

    scales: Scales
    trend: Trend
    units: Point
    terms: Float[Array, ""]  # the size of the terms that L is a sum of
    stamp: Int[Array, ""]  # −1 − the step of the last examination
    progress: Progress

    @property
    def energy(self) -> Float[Array, ""]:
        return self.terms / tree.size(self.units)


class Detail(NamedTuple):
    """What a restart needs of a reading."""

    drive: Point
    pace: Pace  # zeros, unless the point was examined


def _value_and_gradient(function: AbstractFunction, point: Point) -> tuple[Array, Point]:
    return jax.value_and_grad(lambda z: function(*z))(point)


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

    def rewritten(
        self, function: AbstractFunction, X: AbstractSet, Y: AbstractSet, start: Point
    ) -> tuple["Lagrangian", Point]:
        """The problem that a rewriting makes of this one, and its start."""
        sizes = Point(*map(tree.size, start))
        return dataclasses.replace(self, function=function, X=X, Y=Y, sizes=sizes), start

    @property
    def structure(self) -> "FunctionStructure":
        return FunctionStructure(self)

    @property
    def _sets(self) -> Point:
        return Point(self.X, self.Y)

    def lagrangian(self, x: PyTree, y: PyTree) -> Array:
        return self.function(x, y)

    def _value_and_gradient(self, point: Point) -> tuple[Array, Point]:
        return traced_once(_value_and_gradient, self.function, point)

    def gradient(self, point: Point) -> Point:
        return self._value_and_gradient(point)[1]

    def _hessian(self, point: Point, unit: Point) -> curvature.Hessian:
        return linearize(self.gradient, point, tree.add(tree.absolute(point), unit))[1]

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
        residual, reading = optimality.residual(self._sets, point, value, gradient, memory.scales)
        drive = curvature.drive(residual, gradient, memory.progress.has_edge)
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
        hessian = self._hessian(point, tree.where(fresh, unknown, memory.units))
        tried = self._value_and_gradient if self.structure.may_stiffen() else None
        first = lambda: equilibration.equilibrate(hessian, sets, point, gradient, tried)
        unit = jax.lax.cond(
            eqxi.unvmap_any(fresh),
            lambda old: tree.where(fresh, first(), old),
            lambda old: old,
            units.follow(memory.units, point, *memory.scales, memory.energy),
        )

        size = optimality.sizes(sets, point, unit, trend.growth, tol)
        centre = probing.Centre(point, value, gradient, size, unit, anchor, edges.astype(jnp.int32))
        reach = optimality.reach(tol)
        found = probing.probe(self._value_and_gradient, sets, centre, reach, steps, self.symmetric)
        terms = optimality.terms(hessian, sets, centre, found, progress.vanished, steps, tol)
        scales = Scales(size, terms.allowed)
        residual, reading = optimality.residual(sets, point, value, gradient, scales)
        total = terms.energy * tree.size(point)
        error = jnp.maximum(reading.error, self.function.discrepancy(point, total))
        error = jnp.maximum(error, optimality.unresolved(point, gradient, scales))
        # A gradient that contradicts convexity, though the values do not, is not to be believed.
        # Nor are first units that were cut: no sweep has yet brought the others into line.
        doubt = (found.bent & ~found.nonconvex) | (fresh & units.is_cut(unit, tol.dtype))
        error = where(doubt, jnp.maximum(error, 1), error)

        progress, trend, status, pace = diagnosis.judge(
            progress, trend, centre, found, terms, residual, error, steps, tol
        )
        # A point that has passed keeps its units, so that it passes again.
        swept = units.sweep(sets, unit, terms.local, terms.wide, terms.energy)
        unit = tree.where(error <= tol, unit, swept)
        memory = Memory(scales, trend, unit, total, ~steps, progress)
        drive = curvature.drive(residual, gradient, progress.has_edge)
        return Verdict(Reading(error, reading.merit, Detail(drive, pace)), status, memory)

    def recorded(self, point: Point) -> Point:
        return self.function.recorded(point)

    def present(self, solution: Solution, memory: Memory) -> Solution:
        solution = self.function.restore(solution)
        pairs = zip((solution.x, solution.y), self.fixed, strict=True)
        x, y = (eqx.combine(v, fixed) if jax.tree.leaves(fixed) else v for v, fixed in pairs)
        return dataclasses.replace(solution, x=x, y=y)


class FunctionStructure(Structure):
    """A function's units and edges are found as the solve goes, and Newton steps can use them."""

    problem: Lagrangian

    def __init__(self, problem: Lagrangian):
        super().__init__(problem)
        probes = len(probing.plan(problem.sizes)) + 2 * sum(map(bool, problem.sizes))
        self.data = tree.size(eqx.filter(problem.function, eqx.is_array))
        data = 0 if problem.storable else self.data
        self.full = curvature.full_blocks(problem._sets, problem.sizes, data)
        products = curvature.products(self.full, problem.sizes)
        self.inertial = problem.symmetric and not problem.sizes.y
        self.contracts = problem.symmetric and not self.inertial and self._is_x_stiff()
        self.accelerated = self.inertial or self.contracts
        # `theta` takes two half products, and `settle` a gradient and a value.
        first, block = 2 * equilibration.PRODUCTS, 4 * self.contracts
        self.costs = Costs(1, 1 + probes, 2 * (products + self.contracts), first, block)
        if self.inertial:
            self.update = InertialUpdate()
        if on_one_device(problem):  # Newton steps would gather what is spread over devices.
            self.newton = Newton(problem, problem.sizes, self.block, self.data)

    def _is_x_stiff(self) -> bool:
        """Whether the curvature of x can slow a solve for long. A small x soon has Newton steps."""
        return self.problem.sizes.x > curvature.FULL_UP_TO and not self.full.x

    def may_stiffen(self) -> bool:
        """Whether a player's curvature may grow as its opponent moves."""
        return all(self.problem.sizes)

    def rounding(self, value: Array, memory: Memory) -> Array:
        """It goes by the size of the terms that L is a sum of."""
        return super().rounding(jnp.abs(value) + memory.terms, memory)

    def blank_metric(self, start: Point, motion: Point, memory: Memory) -> Metric:
        return Metric(*map(curvature.blank, self.full, start))

    def units_at(self, memory: Memory) -> Point:
        return memory.units

    def course(self, memory: Memory) -> Course:
        progress = memory.progress
        trust = tree.dot(*memory.scales) / memory.terms
        return Course(
            memory.units,
            memory.energy,
            progress.records[0],
            progress.progressed,
            trust,
            memory.trend.growth,
            progress.has_edge,
        )

    def shorten(self, player: int, start: PyTree, end: PyTree, memory: Memory) -> PyTree:
        space = (self.X, self.Y)[player]
        if isinstance(space, Free) or space.has_term:
            return end
        edge = memory.progress.has_edge[player]

        def leaf(start: Array, end: Array, unit: Array, lower: Array, upper: Array) -> Array:
            """A coordinate that rounding would put on its bound stays where it is."""
            short = end + SHORT * (start - end)
            lost = jnp.abs(short - end) <= jnp.finfo(end.dtype).eps ** 1.5 * unit
            short = where(lost & ((end == lower) | (end == upper)), start, short)
            return where(edge, short, end)

        return tree.map(leaf, start, end, memory.units[player], *bounds(space, end))

    def is_known(self, point: Point, anchor: Point, memory: Memory, steps: Array) -> Array:
        """It is if the last examination is recent, and neither player has moved much."""
        weight = tree.map(jnp.reciprocal, memory.units)
        pairs = ((tree.absolute(v), weight) for v in (tree.sub(point, anchor), point))
        motion, length = probing.by_player(*pairs)
        recent = (steps > FIRST_STEPS) & (steps <= RECENT * ~memory.stamp)
        return recent & (motion.x <= SETTLED * length.x) & (motion.y <= SETTLED * length.y)

    def theta(self, anchor: Point, motion: Point, memory: Memory) -> Array | None:
        """It is found again for each block, since a stored run has no place for it."""
        if not self.contracts:
            return None
        problem, anchor, motion, memory = tree.constant((self.problem, anchor, motion, memory))
        return curvature.contraction(problem._hessian(anchor, memory.units), motion, ~memory.stamp)

    def contracted(self, iterate: Iterate) -> AbstractOracle:
        return Contracted(self, iterate)

    def metric(self, point: Point, motion: Point, memory: Memory, reading: Reading) -> Metric:
        return self.learn(point, motion, memory, reading, self.theta(point, motion, memory))

    def learn(
        self, point: Point, motion: Point, memory: Memory, reading: Reading, theta: Array | None
    ) -> Metric:
        """The metric of L, or given `theta` that of its contraction."""
        hessian, sets = self.problem._hessian(point, memory.units), self.problem._sets
        hessian = hessian if theta is None else curvature.contracted(hessian, theta)
        drive, terms = reading.detail.drive, memory.scales.terms
        scales = terms, memory.units, memory.energy
        known = curvature.Known(point, drive, *scales, self.data, self.may_stiffen())
        return curvature.learn_metric(hessian, sets, self.full, motion, known, ~memory.stamp)

    def tidy(self, mean: Point, memory: Memory) -> Point:
        """Try zero for a block that has vanished. No relative test passes at its rounding noise."""
        pairs = zip(memory.progress.vanished, mean, strict=True)
        return Point(*(tree.where(gone, tree.full_like(v, 0), v) for gone, v in pairs))

    def steer(
        self, point: Point, old: Point, new: Point, memory: Memory, reading: Reading
    ) -> tuple[Point, Point]:
        """The first motion is one unit."""
        ahead, slopes = reading.detail.pace
        slopes = slopes if self.may_stiffen() else None
        new = scaling.balance(old, new, point, memory.units, ahead, slopes)
        return point, tree.where(~memory.stamp == 0, memory.units, new)

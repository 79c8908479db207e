"""What the default solver may know of a function: its costs, metric, units and edges."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._backend.sharding import on_one_device
from .._util import tree
from .._util.inline import where
from ..core.metric import Metric
from ..core.problem import Point, Reading
from ..method import scaling
from ..method.contraction import Contracted
from ..method.cut import AbstractOracle
from ..method.inertia import InertialUpdate
from ..method.newton.stage import Course, Newton
from ..method.structure import Costs, Leap, Occasion, Structure
from ..method.update import Iterate
from ..sets import Free
from ..sets.bounds import bounds
from . import curvature, equilibration, probing, truncated
from .memory import Memory
from .tracing import has_stops

if TYPE_CHECKING:
    from .problem import Lagrangian

# Where L is undefined on the boundary of a set, a move stops short by this part of its length.
SHORT = 0.5
# After these steps, in which the units settle, an examination holds until the steps have grown by
# this factor, unless an epoch moves a player by this part of its size.
FIRST_STEPS, RECENT, SETTLED = 100, 2, 0.1


class FunctionStructure(Structure):
    """A function's units and edges are found as the solve goes, and Newton steps can use them."""

    problem: "Lagrangian"
    bends = True  # The Hessian may differ from point to point.

    def __init__(self, problem: "Lagrangian"):
        super().__init__(problem)
        probes = len(probing.plan(problem.sizes)) + sum(map(bool, problem.sizes))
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
        self.curved = tuple(k for k in (0, 1) if problem.curved[k] and problem.symmetric)
        if self.inertial:
            self.update = InertialUpdate()
        if on_one_device(problem):  # Newton steps would gather what is spread over devices.
            self.newton = Newton(problem, problem.sizes, self.block, self.data, self.bends)

    def _is_x_stiff(self) -> bool:
        """Whether the curvature of x can slow a solve for long. A small x soon has Newton steps."""
        return self.problem.sizes.x > curvature.FULL_UP_TO and not self.full.x

    def is_symmetric(self) -> bool:
        return super().is_symmetric() and not has_stops(self.problem.function)

    def may_stiffen(self) -> bool:
        """Whether a player's curvature may grow as its opponent moves."""
        return self.bends and all(self.problem.sizes)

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

    def _edge(self, player: int, memory: Memory) -> Array | None:
        """Whether its moves stop short, or `None` if they never do."""
        space = (self.X, self.Y)[player]
        is_whole = isinstance(space, Free) or space.has_term
        return None if is_whole else memory.progress.has_edge[player]

    def paced(self, heading: PyTree, memory: Memory) -> PyTree:
        if (edge := self._edge(1, memory)) is None:
            return heading
        return tree.where(edge, tree.scale(1 - SHORT, heading), heading)

    def shorten(self, player: int, start: PyTree, end: PyTree, memory: Memory) -> PyTree:
        space = (self.X, self.Y)[player]
        if (edge := self._edge(player, memory)) is None:
            return end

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

    def leap(self, point: Point, metric: Metric | None, memory: Memory, occasion: Occasion) -> Leap:
        return truncated.leap(
            FunctionStructure(tree.constant(self.problem)), point, metric, memory, occasion
        )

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

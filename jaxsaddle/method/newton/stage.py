"""When to turn to Newton steps, where they start, and which of their points is kept."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._util import tree
from ..._util.inline import clip, where
from ...core.problem import AbstractProblem, Point, Reading
from ...linalg.jacobian import linearize
from ...linalg.probes import noise
from . import chain, step, system
from .scaled import Scaled, Vector

# The first try comes after this many steps, plus this many for each variable of a dense system, or
# this many for a large problem. Another follows whenever the steps have doubled.
FIRST_TRY, PER_VARIABLE, FIRST_LARGE_TRY = 320, 2, 2000
# A try ends after this many Newton steps, or this many that do not halve their error, and as many
# more for each try before it.
MOST_STEPS, PATIENCE = 150, 15
# An iterative solve takes a product for this many of the steps so far, at most.
PRODUCTS_PART = 16
FIRST_RHO = 1e-3
# How far inside the bounds successive tries start, in the units of the coordinates.
DEPTHS = 1.0, 30.0, 0.01, 1000.0
# Terms of which less than this part is left when they cancel may be those of runaway multipliers.
RUNAWAY = 1e-2
# A point that has grown by this factor may be on its way there, and is tried early.
GROWN = 1e5
# A try aims at this part of the tolerance.
MARGIN = 0.01


class Course(NamedTuple):
    """What a problem knows of its solve."""

    units: Point  # of the coordinates
    energy: Float[Array, ""]  # a unit of L: a coordinate's unit times the terms of its gradient
    error: Float[Array, ""]  # the least so far
    progressed: Int[Array, ""]  # the step at which that last halved
    trust: Float[Array, ""]  # the part of the gradient's terms that does not cancel, roughly
    growth: Float[Array, ""]  # the logarithm of the point's growth since the start
    edges: Point  # for x and for y, whether L is undefined on the boundary of its set


class _Search(NamedTuple):
    iterate: step.Iterate
    best: Point
    reading: Reading  # of `best`
    least: Float[Array, ""]  # the least merit so far
    record: Float[Array, ""]  # the iterate's error when it last halved
    idle: Int[Array, ""]  # the steps since
    number: Int[Array, ""]
    evaluations: Int[Array, ""]
    iterated: Int[Array, ""]  # the products of iterative solves


class Newton:
    """Proximal steps z ← argmin-max L + ρ/2 ‖· − z‖², each by one Newton step, as ρ falls.

    Args:
        size: the entries of x and y.
        block: the steps between two reviews.
    """

    def __init__(self, problem: AbstractProblem, size: int, block: int):
        self.problem, self.dense = problem, size <= system.DENSE_UP_TO
        first = FIRST_TRY + PER_VARIABLE * size if self.dense else FIRST_LARGE_TRY
        self.first, self.early = (block * math.ceil(n / block) for n in (first, first / 5))

    def is_due(self, course: Course, steps: Array, tol: Array) -> Bool[Array, ""]:
        """At each doubling of the steps, unless the solve is well on its way."""
        doublings = jax.lax.div(steps, jnp.int32(self.first))
        scheduled = (steps == doublings * self.first) & (doublings & (doublings - 1) == 0)
        # Beside an edge one player is slow, and the other's multipliers would soon run away.
        scheduled |= (steps == self.early) & (course.edges.x | course.edges.y)
        early = (jax.lax.rem(steps, jnp.int32(self.early)) == 0) & (steps < self.first) & self.dense
        scheduled |= early & (course.growth > math.log(GROWN))
        far = course.error > tol ** (0.75 if self.dense else 0.5)
        return (
            scheduled
            & (tol > 0)
            & (far | (8 * (steps - course.progressed) > steps) | (doublings >= 8))
        )

    def search(
        self, point: Point, memory: PyTree, course: Course, steps: Array, tol: Array
    ) -> tuple[Point, Reading, Int[Array, ""]]:
        """The best point that Newton steps from `point` find, its reading, and the calls spent."""
        tries = 31 - jax.lax.clz(jnp.maximum(steps // self.first, 1))
        # Multipliers that have run away never come back, so every second try starts without them.
        shrink = where((tries % 2 == 1) & (course.trust < RUNAWAY), course.trust, 1)
        units = course.units._replace(y=tree.scale(shrink, course.units.y))
        scaled = Scaled(self.problem, units, shrink * course.energy)
        p = scaled.scale(point._replace(y=tree.scale(shrink, point.y)))
        depth = jnp.asarray(DEPTHS, tol.dtype)[tries % len(DEPTHS)]
        # The first try stays near a good point, whose products s·distance are about its error.
        depth *= where(tries == 0, clip(jnp.sqrt(course.error), min(DEPTHS), 1), 1)
        start, opening = self._open(scaled, p, depth, course.edges)
        means, calls = self._means(scaled, point, start.p, steps)

        def improve(search: _Search) -> _Search:
            new, used, iterated = step.step(scaled, search.iterate, opening, search.number, means)
            found, reading = self._candidate(scaled, start.p, new, memory)
            # Later points are nearer the answer, so one that reads about as well is taken.
            better = (reading.merit < 1.5 * search.least) | (reading.error <= MARGIN * tol)
            least = jnp.fmin(search.least, reading.merit)
            best, reading = tree.where(better, (found, reading), (search.best, search.reading))
            halved = new.error < search.record / 4
            record, idle = tree.where(halved, (new.error, 0), (search.record, search.idle + 1))
            counts = search.number + 1, search.evaluations + used + 2, search.iterated + iterated
            return _Search(new, best, reading, least, record, idle, *counts)

        def unfinished(search: _Search) -> Array:
            error = search.reading.error
            patience = where(error <= tol, 2, PATIENCE * (1 + tries))
            going = (search.idle < patience) & (error > MARGIN * tol)
            # Solves that run out of products give no Newton steps, so such a try ends soon.
            budget = means.most * clip(search.number, PRODUCTS_PART // 4, PRODUCTS_PART)
            return going & (search.iterated < budget) & (search.number < MOST_STEPS)

        worst, zero = jnp.full_like(tol, jnp.inf), jnp.int32(0)
        first = _Search(start, point, Reading(worst, worst), worst, worst, zero, zero, calls, zero)
        end = jax.lax.while_loop(unfinished, improve, first)
        return end.best, end.reading, end.evaluations

    def _means(
        self, scaled: Scaled, point: Point, p: Vector, steps: Array
    ) -> tuple[system.Means, Int[Array, ""]]:
        """Those of a try that starts at p, and its calls so far."""
        most, width = steps // PRODUCTS_PART, None if self.dense else chain.width(point)
        if width is None:
            return system.Means(most, None, jnp.array(False)), jnp.int32(1)
        H = linearize(scaled.field, p, 1 + jnp.abs(p))[1]
        band, products = chain.survey(H, point, scaled.sign > 0, width)
        return system.Means(most, band, steps >= chain.worthwhile(width)), 1 + 2 * products

    def _open(
        self, scaled: Scaled, p: Vector, depth: Array, edges: Point
    ) -> tuple[step.Iterate, step.Direction]:
        """The iterate at p, and a first move: `depth` inside the bounds, or along a normal."""
        (lower, upper), field = scaled.bounds, scaled.field(p)
        bounded = jnp.isfinite(scaled.bounds) & (lower < upper)
        margin = jnp.minimum(depth, (upper - lower) / 3)
        inside = clip(p, lower + margin, upper - margin)
        room = step.room(scaled, inside)
        s = jnp.maximum(step.signed(field), 0) + depth * jnp.minimum(depth / room, 1)

        # Steps in proportion to the room keep a projection on a simplex off its faces.
        free = ~bounded.any(0)
        t = scaled.admit(where(free, 1, room.min(0) * scaled.unit.mean() / scaled.unit))
        # Near the boundary of any set, the projections of opposite moves have their mean inside.
        shaken = jnp.minimum(depth, 1) * noise(p, jnp.int32(0))
        aims = jnp.stack([p - t * field, p + shaken, p - shaken])
        ends = jax.lax.map(lambda v: scaled.project(v, t), aims)
        edge = where(scaled.sign > 0, *edges)
        move = where(edge, (ends[1] + ends[2]) / 2 - p, aims[0] - ends[0])
        move = where(free, move, inside - p)
        zero, one = jnp.zeros_like(p), jnp.ones_like(depth)
        matrix = jnp.zeros((p.size, p.size), p.dtype) if self.dense else None
        start = step.Iterate(p, zero, step.signed(zero), field, t, FIRST_RHO * one, matrix, one)
        return start, step.Direction(move, where(bounded, s, 0), one, one)

    def _candidate(
        self, scaled: Scaled, start: Vector, iterate: step.Iterate, memory: PyTree
    ) -> tuple[Point, Reading]:
        """The iterate put on the bounds that it is heading for, unless L is clearly worse there.

        A player that has all but vanished is put at zero.
        """
        room, p = step.room(scaled, iterate.p), iterate.p
        jump = 2 * where(iterate.s > room, room, 0)
        way = jump[1] - jump[0]
        for own in scaled.sign > 0, scaled.sign < 0:
            size, first = (jnp.sum(own * jnp.abs(v)) for v in (p, start))
            way = where(own & (size < jnp.finfo(p.dtype).eps ** 0.4 * first), -p, way)

        def read(snapped: Array) -> tuple[Point, Reading]:
            point = scaled.confine(p + snapped * way, iterate.t)
            return point, self.problem.assess(point, memory)._replace(detail=None)

        points, readings = jax.lax.map(read, jnp.arange(2, dtype=room.dtype))
        choice = (readings.merit[1] <= 2 * readings.merit[0]).astype(jnp.int32)
        return tree.map(lambda pair: pair[choice], (points, readings))

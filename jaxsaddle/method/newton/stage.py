"""When to turn to Newton steps, and which problems a try gives them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._backend.loops import while_flagged
from ..._util import tree
from ..._util.inline import clip, where
from ...core.problem import AbstractProblem, Point, Reading
from ...linalg.jacobian import linearize
from ...sets import Free
from ..restart import times_doubled
from . import chain, condensing, path, system, working
from .restricted import Restricted
from .scaled import Scaled, Vector

# The first try comes after this many steps, plus this many for each variable, and this many at the
# latest. Another follows whenever the steps have doubled.
FIRST_TRY, PER_VARIABLE, LATEST = 320, 2, 2000
# How far inside the bounds successive tries start, in the units of the coordinates.
DEPTHS = 1.0, 30.0, 0.01, 1000.0
# Terms of which less than this part is left when they cancel may be those of runaway multipliers.
RUNAWAY = 1e-2
# A point that has grown by this factor may be on its way there, and is tried early.
GROWN = 1e5
# A try has this many runs at most.
ROUNDS = 8
# Condensing comes before a working set if a Schur complement costs no more than this many of the
# set's largest factorisations, in multiply-adds.
CONDENSING = 0.5
# A run has solved its equations if its error is the rounding unit to this power, for each entry.
SOLVED_POWER = 1.7


class Course(NamedTuple):
    """What a problem knows of its solve."""

    units: Point  # of the coordinates
    energy: Float[Array, ""]  # a unit of L: a coordinate's unit times the terms of its gradient
    error: Float[Array, ""]  # the least so far
    progressed: Int[Array, ""]  # the step at which that last halved
    trust: Float[Array, ""]  # the part of the gradient's terms that does not cancel, roughly
    growth: Float[Array, ""]  # the logarithm of the point's growth since the start
    edges: Point  # for x and for y, whether L is undefined on the boundary of its set


class _Round(NamedTuple):
    number: Int[Array, ""]
    going: Bool[Array, ""]
    condenses: Bool[Array, ""]  # whether the next may be condensed
    pins: Bool[Array, ""]  # whether it may have a working set
    start: Vector  # of the next
    best: Point
    reading: Reading  # of `best`
    calls: Int[Array, ""]


class Newton:
    """Proximal steps z ← argmin-max L + ρ/2 ‖· − z‖², each by one Newton step, as ρ falls.

    Args:
        sizes: the entries of x and of y.
        block: the steps between two reviews.
        data: the numbers that L holds.
        bends: whether the Hessian may differ from point to point.
    """

    def __init__(self, problem: AbstractProblem, sizes: Point, block: int, data: int, bends: bool):
        size = sum(sizes)
        self.problem, self.dense = problem, size <= system.DENSE_UP_TO
        free = isinstance(problem.X, Free) and isinstance(problem.Y, Free)
        self.sizes, self.data, self.condenses = sizes, data, condensing.is_possible(sizes)
        self.condenses_dense = self.dense and condensing.beats_whole(sizes, data, bends)
        self.rows = working.capacity(size, data, not free or self.condenses)
        self.pins = not self.dense and self.rows is not None
        first = min(FIRST_TRY + PER_VARIABLE * size, LATEST)
        self.first, self.early = (block * math.ceil(n / block) for n in (first, first / 5))

    def is_due(self, course: Course, steps: Array, tol: Array) -> Bool[Array, ""]:
        """At each doubling of the steps, unless the solve is well on its way."""
        doublings = jax.lax.div(steps, jnp.int32(self.first))
        scheduled = (steps == doublings * self.first) & (doublings & (doublings - 1) == 0)
        # Beside an edge one player is slow, and the other's multipliers would soon run away.
        scheduled |= (steps == self.early) & (course.edges.x | course.edges.y)
        early = (jax.lax.rem(steps, jnp.int32(self.early)) == 0) & (steps < self.first) & self.dense
        scheduled |= early & (course.growth > math.log(GROWN))
        far = course.error > tol ** (0.5 if self.rows is None else 0.75)
        return (
            scheduled
            & (tol > 0)
            & (far | (8 * (steps - course.progressed) > steps) | (doublings >= 8))
        )

    def search(
        self, point: Point, memory: PyTree, course: Course, steps: Array, tol: Array
    ) -> tuple[Point, Reading, Int[Array, ""]]:
        """The best point that Newton steps from `point` find, its reading, and the calls spent."""
        tries = times_doubled(steps, self.first)
        # Multipliers that have run away never come back, so every second try starts without them.
        shrink = where((tries % 2 == 1) & (course.trust < RUNAWAY), course.trust, 1)
        units = course.units._replace(y=tree.scale(shrink, course.units.y))
        scaled = Scaled(self.problem, units, shrink * course.energy)
        p = scaled.scale(point._replace(y=tree.scale(shrink, point.y)))
        depth = jnp.asarray(DEPTHS, tol.dtype)[tries % len(DEPTHS)]
        # The first try stays near a good point, whose products s·distance are about its error.
        depth *= where(tries == 0, clip(jnp.sqrt(course.error), min(DEPTHS), 1), 1)
        shared = path.Try(tries, depth, course.edges, self.rows, self.condenses_dense, memory, tol)
        means, direct, calls = self._means(scaled, point, p, steps)
        if self.pins and means is not None:
            best, reading, spent = self._rounds(scaled, p, means, direct, steps, shared)
            return best, reading, calls + spent
        end = path.follow(scaled, p, means, shared)
        return end.best, end.reading, calls + end.evaluations

    def _means(
        self, scaled: Scaled, point: Point, p: Vector, steps: Array
    ) -> tuple[system.Means | None, Bool[Array, ""], Int[Array, ""]]:
        """Those of a try that starts at p, whether they factor all its equations, and the calls."""
        if self.dense:
            return None, jnp.array(True), jnp.int32(0)
        most, width, no = steps // path.PRODUCTS_PART, chain.width(point), jnp.array(False)
        if width is None:
            return system.Means(most, None, no), no, jnp.int32(0)
        H = linearize(scaled.field, p, 1 + jnp.abs(p))[1]
        band, holds, products = chain.survey(H, point, scaled.sign > 0, width)
        affordable = steps >= chain.worthwhile(width)
        return system.Means(most, band, affordable), holds & affordable, 2 * products

    def _rounds(
        self,
        whole: Scaled,
        p: Vector,
        means: system.Means,
        direct: Array,
        steps: Array,
        shared: path.Try,
    ) -> tuple[Point, Reading, Int[Array, ""]]:
        """Try one way to factor the equations after another, until one finds the answer.

        A band comes first, then the cheaper of condensing and a working set, and last of all
        iterative solves. A working set that lacks coordinates is chosen again at its answer.
        """
        rows, zero, yes = self.rows or 0, jnp.int32(0), jnp.array(True)
        player = condensing.kept(whole, p, self.sizes) if self.condenses else None
        kept = zero if player is None else player.used
        # The products for more columns would dwarf those of the solve so far.
        kept = where(kept <= jnp.minimum(steps, rows), kept, 0)
        cheap = kept <= min(CONDENSING * rows**3 / max(self.data, 1), rows)
        rounding = p.size * jnp.finfo(p.dtype).eps ** SOLVED_POWER

        def another(old: _Round) -> _Round:
            banded = direct & (old.number == 0)
            wanted = old.pins & ~banded & ~(old.condenses & cheap)
            chosen = working.choose(whole, old.start, rows, wanted)
            condensed = old.condenses & ~banded & (chosen.used == 0)
            own = system.Means(*means[:2], banded, chosen, player and player.unless(~condensed))
            end = path.follow(Restricted(whole, old.start, chosen.rest), old.start, own, shared)
            better = (end.reading.merit < old.reading.merit) | (end.reading.error <= shared.tol)
            best, reading = tree.where(better, (end.best, end.reading), (old.best, old.reading))
            # No other way to factor the equations adds to one that has solved them all.
            solved = (banded | condensed) & (end.iterate.error < rounding)
            going = (banded | condensed | (chosen.used > 0)) & ~(reading.error <= shared.tol)
            going &= ~solved & (old.number < ROUNDS - 1)
            pins = old.pins & (banded | condensed | end.strained)
            start = where(end.strained, whole.scale(end.last), p)
            found = start, best, reading, old.calls + end.evaluations + 2
            return _Round(old.number + 1, going, old.condenses & ~condensed, pins, *found)

        worst = jnp.full_like(shared.tol, jnp.inf)
        unread = whole.unscale(p), Reading(worst, worst), zero
        first = _Round(zero, yes, kept > 0, yes, p, *unread)
        last = while_flagged(lambda state: state.going, another, first)
        return last.best, last.reading, last.calls

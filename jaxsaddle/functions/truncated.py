"""A truncated Newton step of one player, down a long and flat valley of L.

A player's own curvature squares the condition number of its data. So with correlated features the
plain steps crawl, and the residual may fall under `tol` where the value is twice the least.
Conjugate gradients find the way down such a valley.

That way is only a guess. A real move has to raise the player's `payoff`, so a poor guess costs time
but never counts against a right answer.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend.sharding import on_one_device
from .._util import tree
from .._util.inline import clip, where
from ..core.metric import Metric, longer
from ..core.problem import Point
from ..linalg.conjugate import Face, Move, Resolution, conjugate_gradients
from ..method.structure import Leap, Occasion
from ..sets import Free
from .curvature import FULL_UP_TO
from .memory import Memory
from .payoff import Payoff, face, is_dear, paired, payoff, term_slope

if TYPE_CHECKING:
    from .structure import FunctionStructure

# Against a point that has passed, a move counts if it gains this many times `tol` of the value
# and is the root of `tol` long. Before that, the rounding unit stands for `tol`.
GAIN = 10
# Terms that cancel to this part of `tol`, or to this many roundings, count as cancelling exactly.
RESOLVED, ULPS = 0.05, 4
# Conjugate gradients take a product for this many of the steps so far, between these limits. A
# small player may have one more for each entry.
PRODUCTS_PART, LEAST_PRODUCTS, MOST_PRODUCTS = 8, 32, 500
# They keep as many residuals as hold this many numbers.
KEPT = 2**16
# A step that the sets cut short is corrected on the face where it ends, this often in all. When a
# correction does not help, the first step is tried again, each time shorter by this factor.
CORRECTIONS, BACKTRACK = 12, 4
# A leap costs a slow solve the speed that its plain steps have built up. So it takes no less than
# this part of a step, and none that leaves this part of the force, as on a broad spectrum.
SHORTEST, FORCING = 0.01, 0.35
# The multipliers of equations answer with this many of their steps. Fewer than a block has would
# let them run on far beyond the answer while the player cannot follow.
PENALTY = 100
# A step ends with a projection whose normal outweighs it by the rounding unit to minus this power,
# so that it stops at a term's kink. A face is read off a normal that is this part of the step.
FIRM_POWER, SOFT = 0.3, 0.01
# Two slopes of a term disagree if they differ by the rounding unit to this power.
DOUBT_POWER = 0.5


def leap(
    structure: "FunctionStructure",
    point: Point,
    metric: Metric | None,
    memory: Memory,
    occasion: Occasion,
) -> Leap:
    """The first of the curved players' steps that gains. Without a `metric`, the units give one."""
    problem, units = structure.problem, memory.units
    lengths = tree.map(lambda unit: unit * (unit / memory.energy), units)
    plain = Metric(problem.X.admit(lengths.x), problem.Y.admit(lengths.y))
    found, end, calls = jnp.array(False), point, jnp.int32(0)
    if any(is_dear(problem._sets[k], point[k], plain[k], structure.data) for k in (0, 1)):
        return Leap(found, point, memory, calls)
    for own in structure.curved:
        steps = list(plain if metric is None else metric)
        # Learned steps vary with the motion, which would scatter a cluster of eigenvalues.
        if not structure.full[own]:
            steps[own] = plain[own]
        other = 1 - own
        equations = isinstance(problem._sets[other], Free) and not problem.curved[other]
        if equations:
            steps[other] = longer(steps[other], PENALTY)
        # Against any other opponent the plain steps would undo a leap, or swing ever wider.
        slow = occasion.slow & ((equations or not problem.sizes[other]) and not problem.stepwise)
        search = _Search(structure, own, Metric(*steps), memory, occasion)
        last = search.run(end, ~found & (occasion.passed | slow))
        end = tree.where(last.found, paired(own, last.point, last.answer), end)
        found, calls = found | last.found, calls + last.calls
    now, was = (_length(z, units) for z in (end, point))
    return Leap(found, end, memory._replace(trend=memory.trend.grown(now, was)), calls)


def _length(point: Point, units: Point) -> Array:
    x, y = map(tree.mean, tree.div(tree.absolute(point), units))
    return x + y


class _Step(NamedTuple):
    start: PyTree
    move: Move
    left: Float[Array, ""]  # the part of the force that it does not balance
    normal: PyTree  # the force that the set takes at the start
    stretch: Float[Array, ""]  # of the metric, in which that force would go as far as the step


class _Round(NamedTuple):
    going: Bool[Array, ""]
    found: Bool[Array, ""]
    point: PyTree  # to try next, or the one found
    answer: PyTree  # of the opponent, to the last point tried
    normal: PyTree  # at `point`
    stretch: Float[Array, ""]
    opening: Float[Array, ""]  # the payoff at the start
    corrected: Float[Array, ""]  # that of the point which this one corrects, or else −∞
    first: _Step
    part: Float[Array, ""]  # of the first step
    solves: Int[Array, ""]
    calls: Int[Array, ""]


class _Search:
    """For x, or if `own` is 1 for y."""

    def __init__(
        self,
        structure: "FunctionStructure",
        own: int,
        metric: Metric,
        memory: Memory,
        occasion: Occasion,
    ):
        self.structure, self.problem, self.own = structure, structure.problem, own
        self.metric, self.memory, self.passed = metric, memory, occasion.passed
        self.space, n = self.problem._sets[own], self.problem.sizes[own]
        self.eps, (size, terms) = jnp.finfo(occasion.tol.dtype).eps, memory.scales
        self.tol = where(occasion.passed, occasion.tol, self.eps)
        # The units may be those of a far smaller point, and then `memory.energy` does not fit them.
        energy = tree.dot(terms, memory.units) / tree.total(tree.div(size, memory.units))
        fine = jnp.maximum(RESOLVED * occasion.tol, ULPS * self.eps) ** 2
        ridge = tree.map(lambda unit: fine * energy / unit / unit, memory.units[own])
        self.resolution = Resolution(ridge, tree.scale(ULPS * self.eps, terms[own]))
        least = LEAST_PRODUCTS + n * (n <= FULL_UP_TO)
        self.most = jnp.minimum(clip(occasion.steps // PRODUCTS_PART, least, MOST_PRODUCTS), 4 * n)
        self.keep = min(n, KEPT // n) if on_one_device(self.problem) else 0

    def _is_thorough(self, step: _Step) -> Bool[Array, ""]:
        return self.passed | (step.left < FORCING)

    def run(self, point: Point, wanted: Bool[Array, ""]) -> _Round:
        """Each round takes the payoff at a point, first at `point`, and proposes the next."""
        problem, z, theirs = self.problem, point[self.own], point[1 - self.own]
        players = [space for space, n in zip(problem._sets, problem.sizes, strict=True) if n]
        corrections = CORRECTIONS * any(not isinstance(space, Free) for space in players)
        cost = self.resolution.cost
        size, blur = cost(self.memory.scales.size[self.own]), cost(z)

        def attempt(old: _Round) -> _Round:
            there, opens = paired(self.own, old.point, theirs), old.solves == 0
            here = payoff(problem, self.own, there, self.metric, self.memory.units)
            opening = where(opens, here.value, old.opening)
            slight = GAIN * self.tol * jnp.abs(opening)
            found = here.value - opening > slight + cost(old.point)
            solves = ~found & (here.value > old.corrected) & (old.solves <= corrections)
            solves &= opens | self._is_thorough(old.first)
            normal, most = tree.where(opens, here.force, old.normal), where(solves, self.most, 0)
            new, products = self._step(here, old.point, normal, old.stretch, slight + blur, most)
            first = tree.where(opens, new, old.first)
            part = where(solves, old.part, old.part / BACKTRACK)
            end, normal = self._end(*tree.where(solves, (new, 1), (first, part)))

            going = ~found & (part * first.move.slope > slight + blur)
            length = part**2 * cost(first.move.way) / size
            going &= (length > self.tol) & (self.passed | (part >= SHORTEST))
            going &= self._is_thorough(first) | (length > 1)
            tried = tree.where(found, old.point, end), here.answer, normal, new.stretch
            payoffs = opening, where(solves & ~opens, here.value, -jnp.inf)
            counts = old.solves + solves, old.calls + len(players) * (products + 1)
            return _Round(going, found, *tried, *payoffs, first, part, *counts)

        one, none = jnp.ones_like(self.tol), jnp.int32(0)
        blank = _Step(z, Move(z, z, one), one, z, one)
        tried, payoffs = (z, theirs, z, one), (one, -jnp.inf * one)
        start = _Round(wanted, none > 0, *tried, *payoffs, blank, one, none, none)
        return jax.lax.while_loop(lambda state: state.going, attempt, start)

    def _step(
        self, here: Payoff, z: PyTree, normal: PyTree, stretch: Array, slight: Array, most: Array
    ) -> tuple[_Step, Int[Array, ""]]:
        """On the face that `normal` presses z against, until at most a `slight` gain is left."""
        space, t = self.space, self.metric[self.own]

        def solve(answers: Face, force: PyTree, most: Array) -> tuple[Move, Array, Array]:
            limits = self.resolution, slight, most, self.keep
            return conjugate_gradients(here.curvature, answers, force, *limits)

        if isinstance(space, Free):
            move, left, products = solve(face(space, z, normal, t)[1], here.force, most)
            return _Step(z, move, left, tree.full_like(z, 0), stretch), products
        soft = tree.scale(jnp.maximum(SOFT * stretch, 1), t)
        landed, answers = face(space, z, normal, soft)
        # Read off the proximal step, the slope of a term bears the rounding of the point. But if
        # its `value` tells another, as when a user left that out, the payoff is not known.
        slope, read = term_slope(space, landed), tree.div(tree.sub(z, landed), soft)
        doubt = answers(tree.sub(tree.add(normal, read), slope))[1]
        scale = tree.add(self.memory.scales.terms[self.own], tree.div(tree.absolute(z), soft))
        scale = tree.add(scale, tree.absolute(normal))
        most = where(tree.largest(tree.div(doubt, scale)) > self.eps**DOUBT_POWER, 0, most)
        normal = tree.sub(normal, answers(tree.sub(normal, slope))[1])

        move, left, products = solve(answers, tree.sub(here.force, normal), most)
        long, pushed = tree.dots((move.way, tree.div(move.way, t)), (normal, tree.mul(normal, t)))
        stretch = jnp.fmax(jnp.minimum(jnp.sqrt(long / pushed), 1 / self.eps), stretch)
        return _Step(z, move, left, normal, stretch), products

    def _end(self, step: _Step, part: Array) -> tuple[PyTree, PyTree]:
        """Where in the set a `part` of the step ends, and the force that the set takes there."""
        start, move, _, normal, stretch = step
        end, normal = tree.add_scaled((start, normal), part, (move.way, move.resisted))
        if isinstance(self.space, Free):
            return end, normal
        stretch = jnp.minimum(part * stretch * self.eps**-FIRM_POWER, 1 / self.eps)
        firm = tree.scale(stretch, self.metric[self.own])
        aim = tree.add(end, tree.mul(firm, normal))
        end = self.space.project(aim, firm)
        normal = tree.div(tree.sub(aim, end), firm)
        return self.structure.shorten(self.own, start, end, self.memory), normal

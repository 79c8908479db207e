"""The default solver: the alternating cut with averaging, restarts and a learned metric."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import tree
from ..metric import Metric, confine
from ..problem import AbstractProblem, Point, Reading
from ..status import Status
from . import restart, scaling
from .base import AbstractSolver, Move, Report, SolverState
from .cut import Cut, alternating_cut, update
from .restart import Average, Epoch

GAMMA = 1.9
FIRST_ALPHA = 0.5


class Iterate(NamedTuple):
    point: Point  # (x, y)
    image: PyTree  # of x
    newest: Point  # the last (ξ, η)
    average: Average  # of (ξ, η), weighted by τ
    alpha: Array | None  # `None` for a quadratic problem, where α = 1
    safe: Point | None  # the last point at which L was finite; `None` for a quadratic problem


def adapt_alpha(alpha: Array, cut: Cut) -> Array:
    """Grow α while the cuts are deep, shrink it when they are shallow, halve it when they fail."""
    factor = jnp.where(cut.gap < 0.7 * alpha * cut.norm, 0.8, 1.03).astype(alpha.dtype)
    return jnp.maximum(alpha * jnp.where(cut.gap > 0, factor, 0.5), jnp.finfo(alpha.dtype).eps)


class Adaptive(AbstractSolver):
    """The default solver. It has nothing to tune.

    Each step perturbs y and then x, and moves onto the cut that the two points give:

        η = Π(y + α·ty·∇y L(x, y))     ξ = Π(x − α·tx·∇x L(x, η))     (x, y) ← Π((x, y) + τd)

    It restarts from the better of the newest (ξ, η) and their mean, and at each restart learns
    the per-coordinate steps tx and ty from how far each coordinate moved.
    """

    def init(self, problem: AbstractProblem, start: Point) -> SolverState:
        motion, memory = problem.first_motion(start), problem.first_memory(start)
        metric = tree.placeholder(lambda: problem.metric(start, motion, memory))
        image = tree.placeholder(lambda: problem.image(start.x))
        zero, count = jnp.zeros((), tree.dtype(start)), jnp.zeros((), jnp.int32)
        alpha, safe = (None, None) if problem.quadratic else (zero + FIRST_ALPHA, start)
        iterate = Iterate(start, image, start, Average.empty(start), alpha, safe)
        return SolverState(iterate, metric, memory, Epoch(start, count, zero, zero, motion, count))

    def step(self, problem: AbstractProblem, state: SolverState) -> tuple[Iterate, Move]:
        point, image, newest, average, alpha, safe = state.iterate
        cut, perturbed, shift, evaluations = alternating_cut(
            problem, point, image, state.metric, 1.0 if alpha is None else alpha, state.memory
        )
        tau = cut.step_size(GAMMA)

        # 4. Update: (x, y) ← Π((x, y) + τd).
        if problem.quadratic:
            moved = tree.add_scaled(point, tau, cut.heading)
            newest = problem.offer(perturbed, tree.add(point, cut.heading))
            image = tree.add_scaled(image, tau, shift)
        else:
            # Where L is not finite, drop the step and go halfway back to where it was.
            finite = jnp.isfinite(cut.gap) & jnp.isfinite(cut.norm) & jnp.isfinite(tau)
            tau, safe = jnp.where(finite, tau, 0), tree.where(finite, point, safe)
            halfway = tree.add_scaled(point, 0.5, tree.sub(safe, point))
            moved = tree.where(tau > 0, update(problem, point, tau, cut, state.metric), halfway)
            newest, alpha = tree.where(tau > 0, perturbed, newest), adapt_alpha(alpha, cut)

        average = average.add(newest, tau, state.epoch.anchor)
        iterate = Iterate(moved, image, newest, average, alpha, safe)
        return iterate, Move(point, cut.gap, tau, evaluations)

    def review(
        self, problem: AbstractProblem, state: SolverState, steps: Array, tol: Array
    ) -> tuple[SolverState, Report]:
        point, reading = problem.fuse(lambda: _candidate(problem, state))
        epoch = state.epoch

        def begin_anew() -> tuple[SolverState, Array, Array]:
            return problem.fuse(lambda: _restart(problem, state, point, reading, steps, tol))

        def carry_on() -> tuple[SolverState, Array, Array]:
            carried = state._replace(epoch=epoch._replace(last=reading.merit))
            return carried, reading.error, jnp.int32(Status.running)

        due = restart.is_due(epoch, reading, steps, tol, problem.longest_epoch)
        state, error, status = jax.lax.cond(due, begin_anew, carry_on)
        # A fresh image keeps the rounding of the recurrence from adding up.
        iterate = state.iterate._replace(image=problem.image(state.iterate.point.x))
        costs = problem.costs
        evaluations = 2 * costs.assess + due.astype(jnp.int32) * (costs.examine + costs.metric)
        report = Report(point, error, status, state.epoch.number - 1, evaluations)
        return state._replace(iterate=iterate), report


def _candidate(problem: AbstractProblem, state: SolverState) -> tuple[Point, Reading]:
    """The better of the newest (ξ, η) and the epoch's mean."""
    iterate, metric, memory, epoch = state
    mean = problem.tidy(iterate.average.mean(epoch.anchor), memory)
    mean = Point(confine(problem.X, mean.x, metric.tx), confine(problem.Y, mean.y, metric.ty))
    point, reading = restart.better_of(problem, iterate.newest, mean, memory, metric)
    if not problem.quadratic:
        point = tree.where(jnp.isfinite(reading.merit), point, iterate.safe)
    return point, reading


def _restart(
    problem: AbstractProblem,
    state: SolverState,
    point: Point,
    reading: Reading,
    steps: Array,
    tol: Array,
) -> tuple[SolverState, Array, Array]:
    """Examine `point` and begin a new epoch there."""
    old, iterate = state.epoch, state.iterate
    reading, status, memory = problem.examine(point, reading, old.anchor, state.memory, steps, tol)
    swing = tree.sub(iterate.newest, iterate.average.mean(old.anchor))
    motion = scaling.learn_motion(problem, old.motion, old.anchor, point, swing)
    point, motion = problem.steer(point, old.motion, motion, memory)
    metric: Metric = tree.where(
        old.number < scaling.FREEZE_AFTER, problem.metric(point, motion, memory), state.metric
    )
    epoch = Epoch(point, steps, reading.merit, reading.merit + jnp.inf, motion, old.number + 1)
    iterate = iterate._replace(point=point, newest=point, average=Average.empty(point))
    if not problem.quadratic:
        # A new metric deserves a fresh α, unless the old one has yet to allow a single step.
        least = jnp.where(state.iterate.average.weight > 0, 0.05, 0).astype(tol.dtype)
        iterate = iterate._replace(alpha=jnp.clip(iterate.alpha, least, 4), safe=point)
    return SolverState(iterate, metric, memory, epoch), reading.error, status

"""Telling, from the course of a solve, that it will not converge and why."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._util import tree
from .._util.inline import where
from ..core.problem import Point
from ..core.status import Status
from .optimality import TINY_POWER, Terms
from .probing import Centre, Findings, by_player

# A solve is stuck once it has made no progress for this many steps, plus this many times the
# steps that it took to get there.
PATIENCE, PATIENCE_FACTOR = 3000, 7
PROGRESS = 0.5
# It is also stuck once this many epochs have moved the point by a mere part of its error, which
# is what a kink does to the steps.
IDLE_EPOCHS, IDLE_MOTION = 15, 1e-3
# An error of the rounding unit to this power, or of this many times `tol`, may be all rounding.
ROUNDING_POWER, NEAR_TOL = 0.5, 100
# A player is on the move if an epoch takes it further than this part of its size.
MOVING = 0.3
# A block that has been tiny, yet never settled, for this many epochs may be zero but for rounding.
RESTLESS_EPOCHS = 5
# A point that has grown by this factor has no saddle point to go to, if this part of the terms of L
# still drives it on.
ESCAPE, DRIVE = 1e12, 1e-6
# From this growth on, a player may be running ahead, unless it outpulls its opponent by the root of
# the growth or by the rounding unit to minus this power.
RUNAWAY, RAY_POWER = 1e3, 0.25
# Such a point is probed this many times as far out, at least.
OUTSIDE = 16


class Progress(NamedTuple):
    records: Float[Array, " 2"]  # the least error and slope so far, each when it last halved
    progressed: Int[Array, ""]  # the step at which one of them last halved
    edges: Float[Array, ""]  # 1 if L is undefined on the boundary of X, plus 2 for Y
    idle: Int[Array, ""]  # idle epochs of late
    restless: Int[Array, " 2"]  # for x and for y, the epochs that it has been tiny and unsettled
    first_extent: Float[Array, ""]
    first_slope: Float[Array, ""]
    nonconvex: Bool[Array, ""]

    @staticmethod
    def empty(dtype: jnp.dtype) -> "Progress":
        zero, records = jnp.zeros((), dtype), jnp.full(2, jnp.inf, dtype)
        count = jnp.zeros((), jnp.int32)
        return Progress(records, count, zero, count, jnp.zeros(2, jnp.int32), zero, zero, count > 0)

    @property
    def has_edge(self) -> Point:
        return Point((self.edges == 1) | (self.edges == 3), self.edges >= 2)

    @property
    def vanished(self) -> Point:
        return Point(*(self.restless >= RESTLESS_EPOCHS))


class Trend(NamedTuple):
    growth: Float[Array, ""]  # the logarithm of the point's growth, from one unit at least
    roughness: Float[Array, ""]  # one when the gradient has just been seen to jump, fading

    def grown(self, now: Array, was: Array) -> "Trend":
        """After a move that changed the point's length so, in units."""
        growth = tree.zero_nonfinite(jnp.log(now / where(was > 0, was, 1)))
        return self._replace(growth=self.growth + growth)


class Pace(NamedTuple):
    """How x and how y keep up with each other."""

    ahead: Bool[Array, " 2"]  # it runs ahead of an opponent that could still answer it
    slopes: Float[Array, " 2"]  # the size of its residual, in its units


def _grown(progress: Progress, trend: Trend, extent: Array) -> Float[Array, ""]:
    """Odd units can make an answer look far, and so can a start beside an edge; hardly both."""
    return jnp.minimum(jnp.exp(trend.growth), extent / (1 + progress.first_extent))


def beyond(progress: Progress, trend: Trend, point: Point, alone: bool) -> Float[Array, ""]:
    """How many times as far out to probe, or zero if the point has not grown.

    Steps may never get far enough to judge. If x is `alone`, with no opponent who might answer on
    the way, the probe goes the rest.
    """
    factor, eps = jnp.full_like(trend.growth, OUTSIDE), jnp.finfo(trend.growth.dtype).eps
    if alone:
        factor *= jnp.maximum(2 / eps**TINY_POWER / _grown(progress, trend, tree.largest(point)), 1)
    return where(trend.growth > math.log(RUNAWAY), tree.zero_nonfinite(factor), 0)


def judge(
    old: Progress,
    trend: Trend,
    centre: Centre,
    found: Findings,
    terms: Terms,
    residual: Point,
    error: Float[Array, ""],
    steps: Int[Array, ""],
    tol: Float[Array, ""],
) -> tuple[Progress, Trend, Int[Array, ""], Pace]:
    """Return the progress and the trend after one more examination, the status and the pace."""
    eps, point, moved = (
        float(jnp.finfo(tol.dtype).eps),
        centre.point,
        tree.sub(centre.point, centre.anchor),
    )
    mean = Point(*(tree.map(lambda u, v=v: 1 / (u * tree.size(v)), v) for v in centre.units))
    pairs = [(tree.absolute(v), mean) for v in (point, centre.anchor, moved)]
    pairs += [(tree.absolute(residual), v) for v in (centre.units, tree.absolute(point))]
    summed = by_player(*pairs)
    now, was, travel, slope = (v.x + v.y for v in summed[:4])
    length, _, motion, slopes, pull = map(jnp.stack, summed)
    trend = trend.grown(now, was)._replace(roughness=where(terms.rough, 1, trend.roughness / 2))

    extents = Point(*map(tree.largest, point))
    extent = jnp.maximum(*extents)
    measures = jnp.stack([error, slope])
    better = measures < PROGRESS * old.records
    idle = tree.largest(tree.div(moved, centre.size)) < IDLE_MOTION * jnp.minimum(error, 1)
    unsettled = (motion > MOVING * length) | (idle & (terms.faint | (length <= eps**TINY_POWER)))
    restless = where(unsettled, old.restless + 1, jnp.maximum(old.restless - 1, 0))
    tiny = (jnp.minimum(length, jnp.exp(trend.growth)) <= eps**TINY_POWER) | terms.faint
    tiny |= (motion < IDLE_MOTION * length)[::-1]  # Or it is left over, the other having settled.
    new = Progress(
        records=where(better, measures, old.records),
        progressed=where(better[0] | better[1], steps, old.progressed),
        edges=found.edges.astype(tol.dtype),
        idle=jnp.maximum(where(idle, old.idle + 1, old.idle - 1), 0),
        restless=where(tiny, restless, 0),
        first_extent=where(steps == 0, extent, old.first_extent),
        first_slope=where(steps == 0, slope, old.first_slope),
        nonconvex=old.nonconvex | found.nonconvex,
    )

    overdue = (steps - PATIENCE) / (1 + PATIENCE_FACTOR) >= new.progressed + 1
    stuck = (overdue | ((new.idle >= IDLE_EPOCHS) & (steps > PATIENCE // 2))) & (tol > 0)
    grown = _grown(new, trend, extent)
    # As on exp(−x): the slope dies away while the point leaves and comes no nearer to passing.
    # The way down from a start high up on such a wall looks the same, and does not count.
    flattened = (slope < eps**3 * jnp.minimum(new.first_slope, 1 / eps)) & (grown > 2)
    # On its way out a point stops where rounding hides what drives it. So may one near an answer.
    # A leap may end so far out that the gradient is all rounding, and only values show the drive.
    leader, least = extents.x >= extents.y, max(DRIVE, 100 * eps)
    outward = where(leader, *found.outward) & (centre.beyond > 0)
    pays = (where(leader, *found.profit) > least) & (outward | (terms.trust < eps))
    drifted = stuck & (grown * where(outward, centre.beyond / OUTSIDE, pays) > eps**-TINY_POWER)
    # As with a Farkas ray, a player's pull over its opponent's says how many times its own size the
    # opponent would have to move to answer it. On the way to infinity that grows with the point.
    moving, odds = motion > MOVING * length, jnp.minimum(jnp.sqrt(grown), eps**-RAY_POWER)
    ahead = moving & (grown > RUNAWAY) & (pull < odds * pull[::-1])
    # Multipliers that grow and cancel, or a player that the other could still answer, show that
    # the solve went astray, and nothing about L.
    sizes = jnp.stack(extents)
    answerable = (sizes > odds * sizes[::-1]) & (pull < odds * (pull + slopes)[::-1])
    astray = answerable.any() | ((terms.trust < 1e-3) & (extents.y > extents.x))
    driven = pays | ~(tree.dot(residual, point) <= least * terms.energy * tree.size(point))
    # While both players are on the move, one may yet catch up with the other.
    utmost = min(ESCAPE**2, float(jnp.finfo(tol.dtype).max) ** 0.4)
    escaped = driven & ((~(moving[0] & moving[1]) & (grown > ESCAPE)) | (grown > utmost))
    leaving = (escaped | flattened | drifted) & ~astray
    rounding = new.records[0] * terms.trust <= jnp.maximum(eps**ROUNDING_POWER, NEAR_TOL * tol)
    rounding |= travel == 0

    cases = {
        Status.converged: error <= tol,
        Status.diverged: leaving & ~(error <= 1e-3),
        Status.nonfinite: jnp.isnan(error),
        Status.stalled: stuck & (rounding | (trend.roughness > 1e-3) | new.nonconvex),
    }
    status = jnp.int32(Status.running)
    for code, applies in reversed(cases.items()):
        status = where(applies, jnp.int32(code), status)
    ended = status != Status.running.value
    status = where(ended & new.nonconvex, jnp.int32(Status.nonconvex), status)
    return new, trend, status, Pace(ahead, slopes)

"""Telling, from the course of a solve, that it will not converge and why."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._util import tree
from ..core.problem import Point, Reading
from ..core.status import Status

# A solve is stuck once it has made no progress for this many steps, plus this many times the
# steps that it took to get there.
PATIENCE, PATIENCE_FACTOR = 3000, 7
PROGRESS = 0.5
# It is also stuck once this many epochs have moved the point by a mere part of its error, which
# is what a kink does to the steps.
IDLE_EPOCHS, IDLE_MOTION = 15, 1e-3
# A block that has been tiny, yet never settled, for this many epochs may be zero but for rounding.
RESTLESS_EPOCHS = 5


class Watch(NamedTuple):
    records: Array  # the least error and residuals so far, each when it last halved
    progressed: Array  # the step at which one of them last halved
    extent: Array  # the largest entry of the point then
    idle: Array  # idle epochs of late
    restless: Array  # for x and for y, the epochs that it has been tiny and unsettled
    first_extent: Array
    first_slope: Array  # the largest entry of the residual at the start
    nonconvex: Array

    @staticmethod
    def empty(dtype: jnp.dtype) -> "Watch":
        zero, records = jnp.zeros((), dtype), jnp.full(2, jnp.inf, dtype)
        count = jnp.zeros((), jnp.int32)
        return Watch(records, count, zero, count, jnp.zeros(2, jnp.int32), zero, zero, count > 0)

    @property
    def vanished(self) -> Point:
        return Point(*(self.restless >= RESTLESS_EPOCHS))


def judge(
    watch: Watch,
    point: Point,
    anchor: Point,
    size: Point,
    residual: Point,
    reading: Reading,
    nonconvex: Array,
    steps: Array,
    tol: Array,
) -> tuple[Watch, Array]:
    """Return the watch after one more examination, and the status."""
    eps = float(jnp.finfo(tol.dtype).eps)
    extent, slope = tree.largest(point), tree.largest(residual)
    measures = jnp.stack([reading.error, tree.mean(tree.absolute(residual))])
    better = measures < PROGRESS * watch.records
    moved = tree.sub(point, anchor)
    idle = tree.largest(tree.div(moved, size)) < IDLE_MOTION * jnp.minimum(reading.error, 1)
    lengths, motions = (jnp.stack([tree.dot(v, v) for v in z]) ** 0.5 for z in (point, moved))
    unsettled = idle | (motions >= 0.3 * lengths)
    restless = jnp.where(unsettled, watch.restless + 1, jnp.maximum(watch.restless - 1, 0))
    watch = Watch(
        records=jnp.where(better, measures, watch.records),
        progressed=jnp.where(better.any(), steps, watch.progressed),
        extent=jnp.where(better.any(), extent, watch.extent),
        idle=jnp.maximum(jnp.where(idle, watch.idle + 1, watch.idle - 1), 0),
        restless=jnp.where(lengths <= eps**0.6, restless, 0),
        first_extent=jnp.where(steps == 0, extent, watch.first_extent),
        first_slope=jnp.where(steps == 0, slope, watch.first_slope),
        nonconvex=watch.nonconvex | nonconvex,
    )

    overdue = (steps - PATIENCE) // (1 + PATIENCE_FACTOR) > watch.progressed
    stuck = (overdue | (watch.idle >= IDLE_EPOCHS)) & (tol > 0)
    receding = extent > 1.01 * tree.largest(anchor)
    escaped = extent > max(1 / eps, 1e12) * (1 + watch.first_extent)
    # As on exp(−x): the slope dies away while the point leaves and comes no nearer to passing.
    flattened = receding & (slope < eps**3 * watch.first_slope) & (reading.error > 1e-3)
    drifting = stuck & receding & (extent > 3 * watch.extent)
    passed = reading.error <= tol

    cases = {
        Status.nonfinite: jnp.isnan(reading.error) & ~escaped,
        Status.converged: passed & ~escaped,
        Status.diverged: escaped | flattened | drifting,
        Status.stalled: stuck,
    }
    status = jnp.int32(Status.running)
    for code, applies in reversed(cases.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    ended = status != Status.running.value
    return watch, jnp.where(ended & watch.nonconvex, jnp.int32(Status.nonconvex), status)

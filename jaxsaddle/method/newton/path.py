"""One run of Newton steps: where it starts, when it ends, and which of its points is kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._util import tree
from ..._util.inline import clip, where
from ...core.problem import Point, Reading
from ...linalg.probes import noise
from . import system
from .direction import Direction
from .iterate import Factors, Iterate, room, signed
from .restricted import Restricted
from .scaled import Scaled, Vector
from .smoothing import Smoothing
from .step import step

# A run ends after this many Newton steps, or this many that do not halve their error, and as many
# more for each try before it, or if a set is curved.
MOST_STEPS, PATIENCE = 150, 15
# An iterative solve takes a product for this many of the steps so far, at most.
PRODUCTS_PART = 16
FIRST_RHO = 1e-3
# A run aims at this part of the tolerance.
MARGIN = 0.01
# A restricted problem is left for another once its error is this part of its strain.
STRAINED = 1e-3


class Try(NamedTuple):
    """What the runs of one try share."""

    number: Int[Array, ""]  # the tries before it
    depth: Float[Array, ""]  # how far inside the bounds a run starts
    edges: Point  # for x and for y, whether L is undefined on the boundary of its set
    rows: int | None  # of the dense matrix, if there is one
    condenses: bool  # whether dense equations are condensed at first
    memory: PyTree
    tol: Float[Array, ""]


class Search(NamedTuple):
    iterate: Iterate
    last: Point  # the candidate that goes with it
    strained: Bool[Array, ""]  # it lacks only what a restriction forbids
    best: Point
    reading: Reading  # of `best`
    least: Float[Array, ""]  # the least merit so far
    record: Float[Array, ""]  # the iterate's error when it last halved
    idle: Int[Array, ""]  # the steps since
    number: Int[Array, ""]
    evaluations: Int[Array, ""]
    iterated: Int[Array, ""]  # the products of iterative solves


def follow(scaled: Scaled, p: Vector, means: system.Means | None, shared: Try) -> Search:
    """Take Newton steps from p for as long as they help."""
    tries, depth, edges, rows, condenses, memory, tol = shared
    matrix = None if rows is None else jnp.zeros((rows, rows), p.dtype)
    factors = Factors(matrix, jnp.int32(0) if condenses else None)
    start, opening = _open(scaled, p, depth, edges, factors)

    def improve(search: Search) -> Search:
        old, bold = search.iterate, tries > 0
        new, used, iterated = step(scaled, old, opening, search.number, means, bold)
        found, reading = _candidate(scaled, start.p, new, memory)
        # Later points are nearer the answer, so one that reads about as well is taken.
        better = (reading.merit < 1.5 * search.least) | (reading.error <= MARGIN * tol)
        least = jnp.fmin(search.least, reading.merit)
        best, reading = tree.where(better, (found, reading), (search.best, search.reading))
        halved, strained = new.error < search.record / 4, search.strained
        record, idle = tree.where(halved, (new.error, 0), (search.record, search.idle + 1))
        if isinstance(scaled, Restricted):
            strained = new.error < STRAINED * scaled.strain(new.p, new.field)
        counts = search.number + 1, search.evaluations + used + 2, search.iterated + iterated
        return Search(new, found, strained, best, reading, least, record, idle, *counts)

    def unfinished(search: Search) -> Array:
        error = search.reading.error
        patience = where(error <= tol, 2, PATIENCE * (1 + scaled.curved + tries))
        going = (search.idle < patience) & (error > MARGIN * tol) & ~search.strained
        if means is not None:  # Solves that run out of products give no Newton steps.
            budget = means.most * clip(search.number, PRODUCTS_PART // 4, PRODUCTS_PART)
            going &= search.iterated < budget
        return going & (search.number < MOST_STEPS)

    point, worst, zero = scaled.unscale(p), jnp.full_like(tol, jnp.inf), jnp.int32(0)
    unread = point, jnp.array(False), point, Reading(worst, worst), worst, worst
    return jax.lax.while_loop(
        unfinished, improve, Search(start, *unread, zero, zero, zero + 1, zero)
    )


def _open(
    scaled: Scaled, p: Vector, depth: Array, edges: Point, factors: Factors
) -> tuple[Iterate, Direction]:
    """The iterate at p, and a first move: `depth` inside the bounds, or along a normal."""
    (lower, upper), field = scaled.bounds, scaled.field(p)
    bounded = jnp.isfinite(scaled.bounds) & (lower < upper)
    margin = jnp.minimum(depth, (upper - lower) / 3)
    inside = clip(p, lower + margin, upper - margin)
    distance = room(scaled, inside)
    s = jnp.maximum(signed(field), 0) + depth * jnp.minimum(depth / distance, 1)

    # Steps in proportion to the room keep a projection on a simplex off its faces.
    free = ~bounded.any(0)
    t = scaled.admit(where(free, 1, distance.min(0) * scaled.unit.mean() / scaled.unit))
    # Near the boundary of any set, the projections of opposite moves have their mean inside.
    shaken = jnp.minimum(depth, 1) * noise(p, jnp.int32(0))
    aims = jnp.stack([p - t * field, p + shaken, p - shaken])
    ends = jax.lax.map(lambda v: scaled.project(v, t), aims)
    edge = where(scaled.sign > 0, *edges)
    move = where(edge, (ends[1] + ends[2]) / 2 - p, aims[0] - ends[0])
    move = where(free, move, inside - p)
    zero, one = jnp.zeros_like(p), jnp.ones_like(depth)
    smoothing = Smoothing.first(depth, p, (p - ends[0]) / t) if scaled.curved else None
    rho = FIRST_RHO * one
    start = Iterate(p, zero, signed(zero), field, t, rho, factors, one, smoothing)
    return start, Direction(move, where(bounded, s, 0), one, one, start.mu)


def _candidate(
    scaled: Scaled, start: Vector, iterate: Iterate, memory: PyTree
) -> tuple[Point, Reading]:
    """The iterate put on the bounds and kinks that it is heading for, unless that is clearly worse.

    A player that has all but vanished is put at zero.
    """
    distance, p = room(scaled, iterate.p), iterate.p
    jump = 2 * where(iterate.s > distance, distance, 0)
    end = p
    if iterate.mu is not None:
        end = scaled.project(p + iterate.t * iterate.n, iterate.t)
    end += jump[1] - jump[0]
    for own in scaled.sign > 0, scaled.sign < 0:
        size, first = (jnp.sum(own * jnp.abs(v)) for v in (p, start))
        end = where(own & (size < jnp.finfo(p.dtype).eps ** 0.4 * first), 0, end)

    def read(v: Vector) -> tuple[Point, Reading]:
        point = scaled.confine(v, iterate.t)
        return point, scaled.problem.assess(point, memory)._replace(detail=None)

    points, readings = jax.lax.map(read, jnp.stack([p, end]))
    choice = (readings.merit[1] <= 2 * readings.merit[0]).astype(jnp.int32)
    return tree.map(lambda pair: pair[choice], (points, readings))

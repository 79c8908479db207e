"""The error of a point: its residual, relative to the terms that the gradient is made of.

A point passes if each entry of its projected gradient is as small as moving the point by `tol`
of its own size could explain. That does not change when L is scaled or shifted, when a variable
changes its unit, or when the solve starts elsewhere.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util import tree
from ..core.problem import Point, Reading
from ..linalg.probes import noise
from ..sets import AbstractSet

# Near probes move each coordinate by this many times `tol` of its size.
REACH = 32
# Far probes move it by this part of one plus its size.
FAR = 0.1
# Gradient entries below this many roundings count as zero.
ULPS = 16
NEAR_PROBES, FAR_PROBES, MOTION_PROBES = 4, 4, 2
PROBES = NEAR_PROBES + FAR_PROBES + MOTION_PROBES
# The most that the scale may grow from the start. A point that runs off to infinity would
# otherwise make any residual look small.
GROWTH = 100


class Gauge(NamedTuple):
    """The units in which the error is measured."""

    size: Point  # of each coordinate, never zero
    scale: Point  # of the terms of each entry of the gradient
    ceiling: Point  # on `scale`: one number for x and one for y


class Survey(NamedTuple):
    gauge: Gauge
    nonconvex: Array  # two of the points probed prove that L is not convex-concave


def residual(sets: Point, point: Point, gradient: Point, gauge: Gauge) -> tuple[Point, Reading]:
    """The projected gradient, from a step of size/scale, and the reading that it gives."""
    longest = jnp.finfo(tree.dtype(point)).max ** 0.8
    step = tree.map(lambda a, b: jnp.minimum(a / b, longest), gauge.size, gauge.scale)
    step = Point(sets.x.admit(step.x), sets.y.admit(step.y))
    x = sets.x.project(tree.sub(point.x, tree.mul(step.x, gradient.x)), step.x)
    y = sets.y.project(tree.add(point.y, tree.mul(step.y, gradient.y)), step.y)
    moved = tree.sub(Point(x, y), point)
    projected = tree.div(moved, step)
    error = tree.largest(tree.div(projected, gauge.scale))
    # A projection can hide an infinite gradient, and a maximum a NaN.
    finite = tree.all_finite((gradient, moved))
    reading = Reading(error, jnp.sqrt(tree.dot(moved, projected)))
    return projected, tree.map(lambda v: jnp.where(finite, v, jnp.nan), reading)


def survey(
    gradient_at: Callable[[Point], Point],
    sets: Point,
    point: Point,
    gradient: Point,
    anchor: Point,
    ceiling: Point,
    vanished: Point,
    steps: Array,
    tol: Array,
) -> Survey:
    """Find the gauge at `point` from the gradients at feasible points around it.

    The scale is how fast the gradient changes nearby. Beside a kink, or an edge where the
    gradient is infinite, that is enormous, so the change over a long way bounds it.
    A block that has `vanished` has no size to go by, so its own entries of the gradient may be as
    large as the rounding of a point of size one would make them.
    """
    limits = jnp.finfo(tol.dtype)
    tol = jnp.maximum(tol, 4 * limits.eps)
    floor, reach = jnp.minimum(ULPS * limits.eps / tol, 1), jnp.minimum(REACH * tol, FAR)
    size = Point(*map(functools.partial(_size, floor), sets, point))
    radius = tree.map(lambda s: FAR * (1 + s), size)
    motion = tree.sub(anchor, point)

    def probe(index: Array, sums: tuple) -> tuple:
        near, far, own, nonconvex = sums
        is_near, is_motion = index < NEAR_PROBES, index >= NEAR_PROBES + FAR_PROBES
        lengths = tree.where(is_near, tree.scale(reach, size), radius)
        way = tree.where(is_motion, motion, tree.mul(lengths, noise(point, steps * 64 + index)))
        # The other probes move one player at a time, so that each is tested for convexity.
        moves_x, moves_y = is_near | (index % 2 == 0), is_near | (index % 2 == 1)
        there = Point(
            _displace(sets.x, point.x, way.x, lengths.x, moves_x),
            _displace(sets.y, point.y, way.y, lengths.y, moves_y),
        )
        change = tree.sub(gradient_at(there), gradient)
        amount = tree.zero_nonfinite(tree.absolute(change))
        near = tree.add_scaled(near, is_near / (NEAR_PROBES * reach), amount)
        is_far = (~is_near & ~is_motion).astype(tol.dtype)
        far = tree.add_scaled(far, is_far * (2 / (FAR_PROBES * FAR)), amount)
        pairs = zip(own, (moves_x, moves_y), amount, strict=True)
        own = Point(*(tree.add_scaled(old, is_far * moves, new) for old, moves, new in pairs))
        terms = tree.add(tree.absolute(gradient), tree.add(near, far))
        bent = _bends_wrongly(tree.sub(there, point), change, terms)
        return near, far, own, nonconvex | (bent & ~is_near)

    zeros = tree.full_like(point, 0)
    near, far, own, nonconvex = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(PROBES), probe, (zeros, zeros, zeros, jnp.array(False))
    )
    first = (GROWTH * tree.largest(v) for v in tree.add(tree.absolute(gradient), far))
    ceiling = tree.where(steps == 0, Point(*(v.astype(tol.dtype) for v in first)), ceiling)

    def block(space: AbstractSet, near: PyTree, far: PyTree, noisy: PyTree, top: Array) -> PyTree:
        change = tree.map(lambda a, b: jnp.minimum(jnp.minimum(a, REACH * b), top), near, far)
        scale = tree.add_scaled(change, floor, noisy)
        least = jnp.maximum(limits.eps * tree.mean(scale), limits.tiny**0.75)
        return _level(space, tree.map(lambda s: jnp.maximum(s, least), scale))

    unit = Point(
        *(tree.where(gone, v, tree.full_like(v, 0)) for gone, v in zip(vanished, own, strict=True))
    )
    noisy = tree.add_scaled(tree.absolute(gradient), 2 / (FAR_PROBES * FAR), unit)
    scale = Point(*map(block, sets, near, far, noisy, ceiling))
    return Survey(Gauge(size, scale, ceiling), nonconvex)


def _size(floor: Array, space: AbstractSet, v: PyTree) -> PyTree:
    least = floor * (tree.mean(tree.absolute(v)) + jnp.finfo(floor.dtype).eps)
    return _level(space, tree.map(lambda a: jnp.abs(a) + least, v))


def _level(space: AbstractSet, values: PyTree) -> PyTree:
    """Give the coordinates that the set moves as one block the largest value among them."""
    return tree.map(jnp.reciprocal, space.admit(tree.map(jnp.reciprocal, values)))


def _displace(space: AbstractSet, v: PyTree, way: PyTree, step: PyTree, moves: Array) -> PyTree:
    return tree.where(moves, space.confine(tree.add(v, way), space.admit(step)), v)


def _bends_wrongly(moved: Point, change: Point, terms: Point) -> Array:
    """Whether ⟨Δ∇x, Δx⟩ − ⟨Δ∇y, Δy⟩, never negative if L is convex-concave, clearly is."""
    bend = tree.dot(change.x, moved.x) - tree.dot(change.y, moved.y)
    length = tree.absolute(moved)
    rounding = jnp.finfo(bend.dtype).eps ** 0.5 * tree.dot(terms, length)
    return bend < -(0.01 * tree.dot(tree.absolute(change), length) + rounding)

"""Warm starts. An earlier solution holds no added variables, so they are found again.

Off its kink an entry has only one subgradient. On it, the multiplier may be anywhere on a face of
its set, and the one that makes the start stationary is found by least squares.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...._util import tree
from ...._util.checks import known
from ....core.problem import Point
from ....linalg.probes import noise
from ...problem import Lagrangian

# An entry is on its kink if a move of the start by the rounding unit to this power would get there.
NEAR = 1 / 3
# Gauss-Newton rounds, and the conjugate gradient steps of each. A round must halve the residual.
ROUNDS, STEPS, PROGRESS = 6, 60, 0.5
CALLS_A_STEP, ULPS = 4, 16


def is_warm(start: PyTree) -> ArrayLike:
    """Whether the start may be a solution. One that is made of `zeros` and `ones` is not."""
    leaves = [v for v in jax.tree.leaves(start) if v.size]
    xp = np if all(map(known, leaves)) else jnp
    varies = lambda v: v.min() != (v.max() if v.size > 1 else 0)
    return xp.any(xp.array([varies(xp.asarray(v)) for v in leaves]))


def recover(problem: Lagrangian, start: Point, free: Point) -> tuple[Point, Array]:
    """`start` with the best multipliers in the leaves that are `free`, and the gradient calls."""
    eps = float(jnp.finfo(tree.dtype(start)).eps)
    start = Point(problem.X.confine(start.x), problem.Y.confine(start.y))
    choose = lambda a, b: tree.map(lambda on, u, v: u if on else v, free, a, b)
    ratio = lambda a, b: jnp.where((a > 0) & (b > 0), a / b, 1).astype(tree.dtype(start))

    def force(z: Point) -> Point:
        gradient = problem.gradient(z)
        return Point(tree.scale(-1, gradient.x), gradient.y)

    def multipliers(v: Point) -> Point:
        return choose(Point(problem.X.confine(v.x), problem.Y.confine(v.y)), start)

    # A long step on the multipliers takes those off their kinks far out of their sets.
    pull, zeros = force(start), tree.full_like(start, 0)
    change = tree.sub(force(tree.add(start, tree.mul(start, noise(start, jnp.int32(0))))), pull)

    def pushed(w: Array, pull: Array, change: Array) -> Array:
        size, change = tree.largest(w), tree.largest(tree.zero_nonfinite(change))
        return w + pull * ratio(jnp.where(size > 0, size, 1), change) / eps**NEAR

    first = choose(tree.map(pushed, start, pull, change), start)
    sizes, forces = choose(zeros, start), choose(zeros, tree.add(*tree.absolute((pull, change))))
    steps = [eps**NEAR * ratio(*map(tree.largest, v)) for v in zip(sizes, forces, strict=True)]

    def residual(v: Point) -> Point:
        z = multipliers(v)
        rows = zip((problem.X, problem.Y), z, choose(zeros, force(z)), steps, strict=True)
        moves = [
            tree.scale(1 / t, tree.sub(space.project(tree.add_scaled(u, t, g), t), u))
            for space, u, g, t in rows
        ]
        return choose(zeros, Point(*moves))

    def improve(state: tuple) -> tuple:
        v, best, least, _, calls, count = state
        r, forward = jax.linearize(residual, v)
        size = tree.dot(r, r)
        going = (size < PROGRESS**2 * least) & (count < ROUNDS)
        move, taken = _least_squares(forward, r, going * STEPS, eps)
        best, calls = tree.where(size < least, v, best), calls + 1 + CALLS_A_STEP * taken
        return tree.sub(v, move), best, jnp.fmin(size, least), taken > 0, calls, count + 1

    least = jnp.full((), jnp.inf, tree.dtype(start))
    state = first, first, least, jnp.array(True), jnp.int32(2), jnp.int32(0)
    try:
        _, best, least, _, calls, _ = jax.lax.while_loop(lambda s: s[3], improve, state)
    except (NotImplementedError, TypeError, ValueError):  # L or a set lacks a derivative.
        best, least, calls = first, jnp.zeros_like(least), jnp.int32(2)
    # What the long step leaves of a zero would pass for data, and set the units.
    cleaned = lambda v, far: jnp.where(jnp.abs(v) > ULPS * eps * tree.largest(far), v, 0)
    found = choose(tree.map(cleaned, multipliers(best), first), start)
    return tree.where(jnp.isfinite(least) & tree.all_finite(found), found, start), calls


def _least_squares(forward: Callable, b: Point, limit: Array, eps: float) -> tuple[Point, Array]:
    """The v with the least ‖forward(v) − b‖ by CGLS, and the steps taken."""
    backward = lambda r: jax.linear_transpose(forward, b)(r)[0]

    def step(state: tuple) -> tuple:
        v, r, direction, old, first, _, count = state
        slope = backward(r)
        size = tree.dot(slope, slope)
        first = jnp.maximum(first, size)
        direction = tree.add_scaled(slope, size / old, direction)
        image = forward(direction)
        going = (size > eps**1.25 * first) & (tree.dot(image, image) > 0)
        length = jnp.where(going, size / tree.dot(image, image), 0)
        v, r = tree.add_scaled(v, length, direction), tree.add_scaled(r, -length, image)
        return v, r, direction, size, first, going, count + going

    zeros, one = tree.full_like(b, 0), jnp.ones((), tree.dtype(b))
    state = zeros, b, zeros, one, 0 * one, jnp.array(True), jnp.int32(0)
    v, *_, count = jax.lax.while_loop(lambda s: s[5] & (s[6] < limit), step, state)
    return v, count

"""Least squares for a symmetric system that may be indefinite and singular, matrix-free.

This is the minimal residual method on the Krylov space that starts from Kb in place of b (MR-II).
It converges like MINRES, with one product a step, but never leaves the range of K, and so ends at
the shortest least-squares solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._util import tree
from .._util.inline import where
from .factor.dense import product

Linear = Callable[[PyTree], PyTree]

# An eigenvalue counts as zero if it is under this many times the rounding of a product.
ROUNDINGS = 16


class _Direction(NamedTuple):
    p: PyTree
    q: PyTree  # Kp; these are orthonormal in the inner product of T
    growth: Array  # by which the recurrence has magnified rounding in the null space


class _Round(NamedTuple):
    """The recurrence that solves Kd = r."""

    d: PyTree
    r: PyTree  # what is left of r
    Tr: PyTree
    s: PyTree  # KTr, which vanishes at a least-squares solution
    Tq: PyTree
    new: _Direction
    old: _Direction
    beta: Array
    left: Array  # ‖r‖
    slope: Array  # ‖s‖
    norm: Array  # the estimate of ‖K‖
    products: Array


def _length(v: PyTree, Tv: PyTree) -> Array:
    return jnp.sqrt(jnp.abs(tree.dot(v, Tv)))


def _inverse(a: Array) -> Array:
    return where(a == 0, 0, 1 / a)


def _step(K: Linear, T: Linear, state: _Round) -> _Round:
    """Move along the newest direction and make the next. Steps 0 and 1 only form TKTr."""
    d, r, Tr, s, Tq, new, old, beta, _, _, norm, count = state
    w = K(Tq)
    alpha = where(count >= 2, tree.dot(r, Tq), 0)
    gamma = where(count >= 2, tree.dot(w, Tq), 0)
    delta = where(count >= 3, beta, 0)

    d = tree.add_scaled(d, alpha, new.p)
    r, Tr = tree.add_scaled(r, -alpha, new.q), tree.add_scaled(Tr, -alpha, Tq)
    s = tree.where(count == 0, w, tree.add_scaled(s, -alpha, w))

    ahead = _Direction(Tq, w, jnp.zeros_like(beta))
    ahead = tree.add_scaled(tree.add_scaled(ahead, -gamma, new), -delta, old)
    Tq = T(ahead.q)
    beta = _length(ahead.q, Tq)
    norm = jnp.maximum(norm, where(count > 0, jnp.hypot(gamma, beta), 0))
    growth = where(count >= 2, ahead.growth + jnp.copysign(norm, ahead.growth), beta)
    ahead, Tq = tree.scale(_inverse(beta), (ahead._replace(growth=growth), Tq))
    left, slope = _length(r, Tr), _length(s, T(s))
    return _Round(d, r, Tr, s, Tq, ahead, new, beta, left, slope, norm, count + 1)


def _rounding(K: Linear, T: Linear, like: PyTree) -> Array:
    """The error of a product with TK, relative to its vector: that of K(3v)/3 − Kv.

    A preconditioner is long where K is flat, so this may be far above the rounding of ‖TK‖. One
    round of the power method turns v to where it is longest.
    """

    def measure(_: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        r = carry[0]
        v = T(r)
        length = _inverse(_length(r, v))
        scaled = lambda a: tree.scale(length / a, K(tree.scale(a, v)))
        pair = jax.lax.map(scaled, jnp.array([1, 3], length.dtype))
        error = tree.map(lambda both: both[1] - both[0], pair)
        return error, _length(error, T(error))

    zero = jnp.zeros((), tree.dtype(like))
    return jax.lax.fori_loop(0, 2, measure, (like, zero))[1]


def least_squares(K: Linear, T: Linear, b: PyTree, tol: Array, max_steps: Array) -> PyTree:
    """The x of `minimal_residual`, or NaN if `max_steps` products do not get there."""
    noise = _rounding(K, T, tree.scale(_inverse(tree.largest(b)), b))
    x, solved, _ = minimal_residual(K, T, b, tol, max_steps, noise)
    return tree.map(lambda v: where(solved, v, jnp.nan), x)


def minimal_residual(
    K: Linear, T: Linear, b: PyTree, tol: Array, max_steps: Array, noise: ArrayLike = 0.0
) -> tuple[PyTree, Array, Array]:
    """The shortest x that minimises ‖b − Kx‖, in the norms of the preconditioner T ≻ 0.

    The recurrence starts again from the true residual until that is within `tol` of b, or lies
    in the null space of K. Return x, whether it got there, and the products that it took.
    """
    eps = jnp.finfo(tree.dtype(b)).eps
    unit = tree.largest(b)
    b = tree.scale(_inverse(unit), b)
    zeros, zero = tree.full_like(b, 0), jnp.zeros((), tree.dtype(b))

    def is_solved(state: _Round, size: Array) -> Array:
        flat = state.slope <= (eps ** (2 / 3) * state.norm + ROUNDINGS * noise) * state.left
        return (state.left <= tol * size) | flat

    def refine(carry: tuple) -> tuple:
        x, r, size, norm, caution, steps, _ = carry
        Tr = T(r)
        left = _length(r, Tr)
        size = where(steps == 0, left, size)

        def unfinished(state: _Round) -> Array:
            # A round ends before rounding in the null space outweighs what is left to solve.
            growth = caution * jnp.abs(state.new.growth)
            clean = (growth * (eps * state.norm + noise) * state.left < state.slope) & (
                state.beta > 0
            )
            going = ~is_solved(state, size) & ((state.products < 3) | clean)
            return going & (steps + state.products < max_steps)

        first, nothing = _Direction(zeros, r, zero), _Direction(zeros, zeros, zero)
        scalars = zero, left, zero + jnp.inf, norm, jnp.int32(0)
        state = _Round(zeros, r, Tr, zeros, Tr, first, nothing, *scalars)
        state = jax.lax.while_loop(unfinished, lambda state: _step(K, T, state), state)
        # Only a verdict on the true residual counts: one reached before the round moved. And a
        # residual that has outgrown b is all rounding.
        solved = is_solved(state, size) & (state.products <= 2) & (left <= 2 * size)
        x, r = tree.add(x, state.d), tree.sub(r, K(state.d))
        steps = where(jnp.isfinite(left), steps + state.products + 1, max_steps)
        # Rounds that end so early would never reach an eigenvalue under the root of the rounding.
        caution = where((state.left > left / 2) & (caution > eps ** (1 / 3)), caution / 2, caution)
        return x, r, size, state.norm, caution, steps, solved

    start = zeros, b, zero, zero, zero + 1, jnp.int32(0), unit == 0
    x, *_, steps, solved = jax.lax.while_loop(lambda c: ~c[-1] & (c[-2] < max_steps), refine, start)
    return tree.scale(unit, x), solved, steps


def conjugate_residual(
    matrix: Linear, inverse: Linear, b: Array, tol: ArrayLike, most: int
) -> tuple[Array, Array, Array]:
    """x with matrix·x ≈ b, what is left of b and the products, by GCR with a near `inverse`.

    It suits any matrix, and takes `most` steps at most. JAX's GMRES would compile `inverse` three
    times, and counts no products.
    """

    def improve(carry: tuple) -> tuple:
        x, r, directions, images, count = carry
        p = inverse(r)
        q = matrix(p)
        for _ in range(2):  # Once is not enough where q lies nearly in the earlier images' span.
            shares = product(images, q)
            p, q = p - product(shares, directions), q - product(shares, images)
        p, q = tree.zero_nonfinite(tree.scale(1 / _length(q, q), (p, q)))
        step = tree.dot(r, q)
        return (
            x + step * p,
            r - step * q,
            directions.at[count].set(p),
            images.at[count].set(q),
            count + 1,
        )

    unit = tree.largest(b)
    b, empty = _inverse(unit) * b, jnp.zeros((most, b.size), b.dtype)
    going = lambda carry: (_length(carry[1], carry[1]) > tol * _length(b, b)) & (carry[-1] < most)
    x, r, *_, count = jax.lax.while_loop(going, improve, (0 * b, b, empty, empty, jnp.int32(0)))
    return unit * x, unit * r, count

"""Thresholding of eigenvalues and singular values, with derivatives written by hand.

The derivative of `eigh` is NaN at repeated eigenvalues, which is where solutions lie. But
thresholding is (X − level) times the projector on the eigenvalues above the level, and that
projector depends only on the gaps between kept and dropped eigenvalues.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.decompositions import eigh, in_turn, svd
from .._util.inline import where
from .base import divide, matmul
from .simplex import project_simplex

# Singular values come from the Gram matrix if there are this many, and if that magnifies rounding
# by no more than the rounding unit to minus this power. Often under one in this many is kept.
GRAM_FROM, GRAM_POWER, FEW = 64, 0.2, 8


def symmetric(a: Array) -> Array:
    return (a + a.mT) / 2


def compose(left: Array, values: Array, right: Array) -> Array:
    """left · diag(values) · right."""
    return matmul(left * values[..., None, :], right)


def _shrink(values: Array, amount: Array, to_trace: bool) -> Array:
    if to_trace:
        return project_simplex(values, jnp.ones_like(values), amount)
    return jnp.maximum(values - amount[..., None], 0)


def _exact_inside(a: Array, amount: Array, to_trace: bool, kept: Array, composed: Array) -> Array:
    """If all eigenvalues are `kept`, and lowered but little, the answer needs no eigenvectors.

    Their rounding would hide the flat directions of an ill-conditioned L, such as a log det.
    """
    level = (jnp.trace(a, 0, -2, -1) - amount) / a.shape[-1] if to_trace else amount
    inside = kept.all(-1) & (jnp.abs(level) <= jnp.trace(composed, 0, -2, -1))
    shifted = a - level[..., None, None] * jnp.eye(a.shape[-1], dtype=a.dtype)
    return where(inside[..., None, None], shifted, composed)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def shrink_eigenvalues(a: Array, amount: Array, to_trace: bool) -> Array:
    """Lower the eigenvalues of a symmetric matrix by `amount`, or to that trace, but not past 0."""
    values, vectors = eigh(a)
    shrunk = _shrink(values, amount, to_trace)
    composed = symmetric(compose(vectors, shrunk, vectors.mT))
    return _exact_inside(a, amount, to_trace, shrunk > 0, composed)


def _series(a: Array, amount: Array, to_trace: bool) -> Array:
    """`shrink_eigenvalues` as a polynomial that shares its first three derivatives at `a`."""
    values, vectors = eigh(jax.lax.stop_gradient(a))
    kept = _shrink(values, jax.lax.stop_gradient(amount), to_trace) > 0
    eye = jnp.eye(a.shape[-1], dtype=a.dtype)
    rows, columns = kept[..., :, None], kept[..., None, :]
    gaps = values[..., :, None] - values[..., None, :]
    change = matmul(vectors.mT, matmul(a - jax.lax.stop_gradient(a), vectors))
    # The projector commutes with the matrix and equals its square. Each round gains an order.
    projector = base = eye * rows
    for _ in range(3):
        product, shift = matmul(change, projector), projector - base
        across = divide(product.mT - product, where(rows == columns, 0, gaps))
        within = where(rows, -1, 1) * (rows == columns) * matmul(shift, shift)
        projector = base + across + within
    upper = matmul(eye * values[..., None] + change, projector)
    level = amount
    if to_trace:
        level = divide(jnp.trace(upper, 0, -2, -1) - amount, kept.sum(-1).astype(a.dtype))
    inner = upper - level[..., None, None] * projector
    composed = symmetric(matmul(vectors, matmul(inner, vectors.mT)))
    return _exact_inside(a, amount, to_trace, kept, composed)


@shrink_eigenvalues.defjvp
def _shrink_eigenvalues_jvp(to_trace: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(partial(_series, to_trace=to_trace), primals, tangents)


def _by_svd(a: Array, amount: Array) -> Array:
    left, values, right = svd(a)
    return compose(left, _shrink(values, amount, False), right)


def _by_gram(a: Array, amount: Array) -> Array:
    """A·V·diag(max(1 − amount/σ, 0))·Vᵀ for one tall matrix, from AᵀA = V·diag(σ²)·Vᵀ.

    That takes a third of the time of an SVD, and magnifies rounding by σ₁/amount.
    """
    scaled, most = a / amount, jnp.finfo(a.dtype).eps ** (-2 * GRAM_POWER)
    # With the transpose folded into it, the product would go to a slower library on a CPU.
    gram = matmul(jax.lax.optimization_barrier(scaled.T), scaled)
    bounded = jnp.trace(gram) <= len(gram) * most
    squares, vectors = eigh(where(bounded, gram, 0))
    kept = 1 - jax.lax.rsqrt(jnp.maximum(squares, 1))

    def through(rank: int) -> Array:
        top = vectors[:, -rank:]
        return compose(matmul(a, top), kept[-rank:], top.T)

    few = len(gram) // FEW
    accurate = bounded & (squares[-1] <= most)
    ways = lambda: _by_svd(a, amount), lambda: through(len(gram)), lambda: through(few)
    return jax.lax.switch(where(accurate, 1 + (squares[-few - 1] <= 1), 0), ways)


@jax.custom_jvp
def shrink_singular_values(a: Array, amount: Array) -> Array:
    """Lower the singular values by `amount`, but not past 0."""
    if min(a.shape[-2:]) < GRAM_FROM:
        return _by_svd(a, amount)
    upright = (lambda v: v) if a.shape[-2] >= a.shape[-1] else jnp.matrix_transpose
    return upright(in_turn(_by_gram, upright(a), jnp.broadcast_to(amount, a.shape[:-2])))


@shrink_singular_values.defjvp
def _shrink_singular_values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def dilated(a: Array, amount: Array) -> Array:
        """The eigenvalues of [[0, A], [Aᵀ, 0]] are the singular values and their negatives."""
        m, n = a.shape[-2:]
        corner = jnp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, n), (m, 0)])
        shrunk = 2 * _series(corner + corner.mT, amount, False)[..., :m, m:]
        return where(amount[..., None, None] == 0, a, shrunk)

    return jax.jvp(dilated, primals, tangents)

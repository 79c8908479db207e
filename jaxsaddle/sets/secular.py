"""The scalar equation behind Euclidean norms in a per-coordinate metric."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util.inline import where
from .._util.sums import fold
from .base import divide


def norm(v: Array) -> Array:
    """The norm of the last axis, kept as an axis. It neither overflows nor has a NaN slope at 0."""
    largest = jax.lax.stop_gradient(fold(jnp.maximum, jnp.abs(v)))
    zero = largest == 0
    scaled = where(zero, 1, v / where(zero, 1, largest))
    return largest * jnp.sqrt(fold(jnp.add, scaled**2))


def unit(v: Array) -> Array:
    """The last axis scaled to norm 1, or left at zero."""
    return divide(v, norm(v))


@jax.custom_jvp
def secular_root(w: Array, p: Array, q: Array, extra: Array | None = None) -> Array:
    """The least λ ≥ 0 with ‖w / (p + λq)‖² + extra/λ ≤ 1 along the last axis.

    p, q and any `extra` are positive. Newton's method on the left side to the power −½, which is
    concave in λ, rises to the root.
    """

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        root, _, count = state
        scale = p + root * q
        squares = (w / scale) ** 2
        total, slope = fold(jnp.add, squares), fold(jnp.add, squares * q / scale)
        if extra is not None:
            total, slope = total + extra / root, slope + extra / root / (2 * root)
        outside = total > 1 + 4 * jnp.finfo(w.dtype).eps
        better = where(total > 1, root + (jnp.sqrt(total) - 1) * total / slope, root)
        return better, jnp.any(outside & (better > root)), count + 1

    # No entry exceeds 1 at this start, so the squares cannot overflow.
    start = jnp.maximum(fold(jnp.maximum, (jnp.abs(w) - p) / q), 0)
    start = start if extra is None else jnp.maximum(start, extra)
    unfinished = lambda state: state[1] & (state[2] < 200)
    return jax.lax.while_loop(unfinished, newton, (start, jnp.array(True), 0))[0]


@secular_root.defjvp
def _secular_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (w, p, q, extra), (dw, dp, dq, dextra) = primals, tangents
    root = secular_root(w, p, q, extra)
    scale = p + root * q
    z = w / scale
    slope = where(root > 0, jnp.sum(z**2 * q / scale, -1, keepdims=True), 1)
    push = jnp.sum(z / scale * (dw - z * (dp + root * dq)), -1, keepdims=True)
    if extra is not None:
        push, slope = push + dextra / (2 * root), slope + extra / root / (2 * root)
    return root, where(root > 0, push / slope, 0)

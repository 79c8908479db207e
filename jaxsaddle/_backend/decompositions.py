"""LAPACK's calls, kept out of the way of XLA's threads.

On a CPU, a batched LAPACK call waits on the thread pool from inside it, so two of them side by
side can hang. There the matrices are therefore taken one at a time, and so `eigh` and `svd` have no
reverse-mode derivatives.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util.checks import nan_unless

# OpenBLAS shares a triangular solve of this many entries among its threads, and a Cholesky
# factorisation of this order.
SHARED_SOLVE, SHARED_FACTOR = 1024, 128


def in_turn(function: Callable, a: Array, *others: Array) -> PyTree:
    """`function` of each matrix of `a`, and of the `others` that go with it."""
    each, whole = jax.custom_batching.sequential_vmap(function), function
    for _ in a.shape[:-2]:
        each, whole = jax.vmap(each), jax.vmap(whole)
    return jax.lax.platform_dependent(a, *others, cpu=each, default=whole)


def eigh(a: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors."""
    return in_turn(lambda a: tuple(jnp.linalg.eigh(a)), a)


def svd(a: Array) -> tuple[Array, Array, Array]:
    """A thin SVD that answers NaN to input on which LAPACK might not return."""
    finite = jnp.isfinite(a).all((-2, -1))[..., None]
    thin = lambda a: tuple(jnp.linalg.svd(a, full_matrices=False))
    left, values, right = in_turn(thin, jnp.where(finite[..., None], a, 0))
    return left, nan_unless(finite, values), right


def divide(lower: Array, matrix: Array) -> Array:
    """matrix·lower⁻ᵀ, the fastest of LAPACK's four forms."""
    return jax.lax.linalg.triangular_solve(lower, matrix, lower=True, transpose_a=True)


def triangular_inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix; of a small one, a few columns at a time.

    Once woken, OpenBLAS's threads spin for long, on the cores that XLA needs for the steps.
    """
    n = len(lower)
    if n * n < SHARED_SOLVE or n >= SHARED_FACTOR:
        return divide(lower, jnp.eye(n, dtype=lower.dtype)).T
    count = -(-n // ((SHARED_SOLVE - 1) // n))
    rows = jnp.eye(count * -(-n // count), n, dtype=lower.dtype).reshape(count, -1, n)
    return jax.lax.map(lambda part: divide(lower, part), rows).reshape(-1, n)[:n].T

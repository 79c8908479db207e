"""`eigh` and `svd` for batches of matrices. They have no reverse-mode derivatives.

On a CPU, a batched LAPACK call waits on the thread pool from inside it, so two of them side by
side can hang. There the matrices are therefore taken one at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util.checks import nan_unless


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

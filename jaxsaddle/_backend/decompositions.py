"""`eigh` and `svd` for batches of matrices. They have no reverse-mode derivatives.

On a CPU, a batched LAPACK call waits on the thread pool from inside it, so two of them side by
side can hang. There the matrices are therefore taken one at a time.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util.checks import nan_unless


def _in_turn(decompose: Callable, a: Array) -> tuple:
    whole = lambda a: tuple(decompose(a))
    each = jax.custom_batching.sequential_vmap(whole)
    for _ in a.shape[:-2]:
        each = jax.vmap(each)
    return jax.lax.platform_dependent(a, cpu=each, default=whole)


def eigh(a: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors."""
    return _in_turn(jnp.linalg.eigh, a)


def svd(a: Array) -> tuple[Array, Array, Array]:
    """A thin SVD that answers NaN to input on which LAPACK might not return."""
    finite = jnp.isfinite(a).all((-2, -1))[..., None]
    thin = functools.partial(jnp.linalg.svd, full_matrices=False)
    left, values, right = _in_turn(thin, jnp.where(finite[..., None], a, 0))
    return left, nan_unless(finite, values), right

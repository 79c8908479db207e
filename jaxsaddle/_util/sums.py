"""Several sums in one pass."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# In float32 a longer vector is summed pairwise, for accuracy.
LONGEST = 2**16
# An axis up to this length is summed entry by entry.
SHORT = 8


@functools.partial(jax.jit, inline=True)
def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each of some arrays of one shape and dtype. XLA compiles them to one loop."""
    return _sums(*vectors)


@jax.custom_jvp
def _sums(*vectors: Array) -> tuple[Array, ...]:
    if vectors[0].size > LONGEST and vectors[0].dtype != jnp.float64:
        return tuple(map(jnp.sum, vectors))
    return variadic_sum(vectors, tuple(range(vectors[0].ndim)))


@_sums.defjvp
def _sums_jvp(vectors: tuple, tangents: tuple) -> tuple:
    return sums(*vectors), tuple(map(jnp.sum, tangents))


def row_sums(*arrays: Array) -> tuple[Array, ...]:
    """The same along the last axis, which is kept, and for arrays that are not differentiated."""
    if arrays[0].shape[-1] > LONGEST and arrays[0].dtype != jnp.float64:
        return tuple(a.sum(-1, keepdims=True) for a in arrays)
    return tuple(total[..., None] for total in variadic_sum(arrays, (arrays[0].ndim - 1,)))


def variadic_sum(arrays: tuple[Array, ...], axes: tuple[int, ...]) -> tuple[Array, ...]:
    zeros = tuple(np.zeros((), a.dtype) for a in arrays)
    return tuple(jax.lax.reduce(arrays, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), axes))


def fold(function: Any, a: Array) -> Array:
    """`jnp.add` or `jnp.maximum` along the last axis, which is kept.

    XLA's reductions have a cost for each row, which on a short axis outweighs all the arithmetic.
    """
    if not 0 < a.shape[-1] <= SHORT:
        return function.reduce(a, axis=-1, keepdims=True)
    return functools.reduce(function, (a[..., k : k + 1] for k in range(a.shape[-1])))

"""Several sums in one pass."""

import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array

# In float32 a longer vector is summed pairwise, for accuracy.
LONGEST = 2**16


@jax.custom_jvp
def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each of some arrays of one shape and dtype. XLA compiles them to one loop."""
    if vectors[0].size > LONGEST and vectors[0].dtype != jnp.float64:
        return tuple(map(jnp.sum, vectors))
    zeros = (jnp.zeros((), vectors[0].dtype),) * len(vectors)
    add, axes = lambda a, b: tuple(map(operator.add, a, b)), tuple(range(vectors[0].ndim))
    return tuple(jax.lax.reduce(vectors, zeros, add, axes))


@sums.defjvp
def _sums_jvp(vectors: tuple, tangents: tuple) -> tuple:
    return sums(*vectors), tuple(map(jnp.sum, tangents))

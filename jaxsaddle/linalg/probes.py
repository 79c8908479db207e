"""Repeatable pseudo-random directions."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def noise(like: PyTree, seed: Array) -> PyTree:
    """Entries uniform in ±√3, so of variance one, from a hash of their position and `seed`.

    `jax.random` would do, but its generator takes longer to compile than the rest of a solve.
    """
    leaves, structure = jax.tree.flatten(like)
    seed = seed.astype(jnp.uint32) * len(leaves)
    return jax.tree.unflatten(structure, [_uniform(v, seed + i) for i, v in enumerate(leaves)])


def signs(like: PyTree, seed: Array) -> PyTree:
    """Entries near ±1, which may be divided by. They differ in size, so that none cancel."""
    return jax.tree.map(lambda draw: jnp.sign(draw) + draw / 8, noise(like, seed))


@jax.jit
def _uniform(like: Array, seed: Array) -> Array:
    bits = jnp.broadcast_to(_mix(seed + 1), like.shape)
    for axis in range(like.ndim):
        bits = _mix(bits + jax.lax.broadcasted_iota(jnp.uint32, like.shape, axis))
    return ((bits >> 8).astype(like.dtype) / 2**23 - 1) * math.sqrt(3)


def _mix(bits: Array) -> Array:
    """The last round of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)

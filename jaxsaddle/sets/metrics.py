"""The metrics that sets admit: any, or those with one step for coordinates that are tied."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .base import AbstractSet, floating


def admits_any(space: AbstractSet, step: PyTree) -> bool:
    """Whether `space` projects in every metric of the shape of `step`: it hands that back."""
    pairs = zip(jax.tree.leaves(space.admit(step)), jax.tree.leaves(step), strict=True)
    return all(admitted is asked for admitted, asked in pairs)


def levelled(step: PyTree, axes: int) -> PyTree:
    """The metric with each entry lowered to the least on its last `axes` axes."""

    def level(t: Array) -> Array:
        if t.ndim == 0:
            return t
        least = t.min(tuple(range(-axes, 0)), keepdims=True, initial=jnp.inf)
        return jnp.broadcast_to(least, t.shape)

    return jax.tree.map(level, jax.tree.map(floating, step))

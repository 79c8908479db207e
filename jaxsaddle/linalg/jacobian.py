"""Products with the Jacobian of a function that may have no derivative, or no rule for `vmap`."""

import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._util import tree

# Rows that are multiplied at once. Each holds a copy of the function's intermediate arrays.
CHUNK = 32

_UNSUPPORTED = NotImplementedError, TypeError, ValueError


def linearize(function: Callable, point: PyTree, size: PyTree) -> tuple[PyTree, Callable]:
    """`jax.linearize`, or else central differences over a small part of each entry's `size`."""
    try:
        value, linear = jax.linearize(function, point)
        # A `custom_vjp` would raise only once it is compiled.
        if not re.search(r"\bcustom_lin\b", str(jax.make_jaxpr(linear)(point))):
            return value, linear
    except _UNSUPPORTED:
        pass

    def difference(v: PyTree) -> PyTree:
        length = tree.largest(tree.div(v, size))
        h = jnp.finfo(length.dtype).eps ** 0.4 / jnp.where(length > 0, length, 1)
        ahead, behind = (function(tree.add_scaled(point, s, v)) for s in (h, -h))
        return tree.scale(0.5 / h, tree.sub(ahead, behind))

    return function(point), difference


def map_basis(function: Callable, like: Float[Array, " n"]) -> PyTree:
    """`function(i, eᵢ)` for each unit vector: by chunks, or one by one if it cannot be batched."""
    n = like.size
    count, indices = -(-n // CHUNK), jnp.arange(n, dtype=jnp.int32)
    row = lambda i: function(i, (indices == i).astype(like.dtype))
    try:
        chunks = jnp.pad(indices, (0, -n % count)).reshape(count, -1)
        results = jax.lax.map(jax.vmap(row), chunks)
    except _UNSUPPORTED:
        return jax.lax.map(row, indices)
    return tree.map(lambda v: v.reshape(count * v.shape[1], *v.shape[2:])[:n], results)

"""Complex arrays as real ones, which are all that a solver sees."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


class Parts(eqx.Module):
    """Stands in a pytree for a complex array, with its two parts along one more axis."""

    values: Float[Array, "*shape 2"]

    @staticmethod
    def of(z: Any) -> "Parts":
        xp: Any = jnp if isinstance(z, jax.Array) else np
        return Parts(xp.stack([xp.real(z), xp.imag(z)], -1))


def is_parts(node: Any) -> bool:
    return isinstance(node, Parts)


def is_complex(node: Any) -> bool:
    return eqx.is_array_like(node) and jnp.issubdtype(jnp.result_type(node), jnp.complexfloating)


def has_parts(tree: PyTree) -> bool:
    return any(map(is_parts, jax.tree.leaves(tree, is_leaf=is_parts)))


def separate(tree: PyTree) -> PyTree:
    """`tree` with `Parts` for its complex arrays."""
    return jax.tree.map(lambda v: Parts.of(v) if is_complex(v) else v, tree)


def separate_like(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` with `Parts` wherever `like` has them."""
    convert = lambda node, v: Parts.of(jnp.asarray(v)) if is_parts(node) else v
    return jax.tree.map(convert, like, tree, is_leaf=is_parts)


def join(tree: PyTree) -> PyTree:
    """`tree` with complex arrays for its `Parts`."""

    def convert(node: Any) -> Any:
        return jax.lax.complex(*jnp.unstack(node.values, axis=-1)) if is_parts(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_parts) if has_parts(tree) else tree

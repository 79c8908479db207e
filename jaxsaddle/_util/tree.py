"""Arithmetic on pytrees of arrays. Any tree may be empty, and sharded leaves stay sharded.

It is `optax.tree` where that serves. Its `add` adds a zero too, and its inner product may go
through matrix units that round.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PyTree

from . import inline
from .sums import sums

# XLA would compile a longer chain of operations on numbers into each use of its result.
CHAIN = 8

map = jax.tree.map
sub, mul, div = optax.tree.sub, optax.tree.mul, optax.tree.div
scale, full_like = optax.tree.scale, optax.tree.full_like


def where(condition: ArrayLike, a: PyTree, b: PyTree) -> PyTree:
    return map(lambda u, v: inline.where(condition, u, v), a, b)


def add(a: PyTree, b: PyTree) -> PyTree:
    return map(operator.add, a, b)


def add_scaled(a: PyTree, factor: ArrayLike, b: PyTree) -> PyTree:
    """Return a + factor·b."""
    return map(lambda u, v: u + factor * v, a, b)


def absolute(a: PyTree) -> PyTree:
    return map(jnp.abs, a)


def size(a: PyTree) -> int:
    return sum(v.size for v in jax.tree.leaves(a))


def dtype(a: PyTree) -> jnp.dtype:
    return jnp.result_type(*jax.tree.leaves(a))


def _reduce(combine: Any, parts: PyTree, empty: float) -> Array:
    leaves = jax.tree.leaves(parts)
    if len(leaves) > CHAIN:
        return combine.reduce(jnp.stack(leaves))
    return functools.reduce(combine, leaves) if leaves else jnp.asarray(empty)


def total(a: PyTree) -> Array:
    return _reduce(jnp.add, map(jnp.sum, a), 0.0)


def mean(a: PyTree) -> Array:
    return total(a) / max(size(a), 1)


def dot(a: PyTree, b: PyTree) -> Array:
    """The inner product, as a sum of products: exact in the dtype on every device."""
    return total(mul(a, b))


def dots(*pairs: tuple[PyTree, PyTree], dtype: jnp.dtype | None = None) -> tuple[Array, ...]:
    """Several inner products of trees of one structure. They compile to one loop for each leaf."""
    leaves = zip(*(jax.tree.leaves(mul(a, b)) for a, b in pairs), strict=True)
    parts = [sums(*products) for products in leaves] or [(jnp.zeros((), dtype),) * len(pairs)]
    return tuple(functools.reduce(operator.add, column) for column in zip(*parts, strict=True))


def largest(a: PyTree) -> Array:
    """The largest absolute entry."""
    return _reduce(jnp.maximum, map(lambda v: jnp.max(jnp.abs(v), initial=0), a), 0.0)


def all_finite(a: PyTree) -> Array:
    return _reduce(jnp.logical_and, map(lambda v: jnp.isfinite(v).all(), a), True)


def zero_nonfinite(a: PyTree) -> PyTree:
    return map(lambda v: inline.where(jnp.isfinite(v), v, 0), a)


def zeros(shapes: PyTree) -> PyTree:
    return map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


def placeholder(function: Callable[[], PyTree]) -> PyTree:
    """Zeros shaped like the result of `function`, which is traced but never run."""
    return zeros(jax.eval_shape(function))


def constant(values: PyTree) -> PyTree:
    """`values`, which may have leaves that are not arrays, without derivatives."""
    return jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if eqx.is_inexact_array(v) else v, values
    )

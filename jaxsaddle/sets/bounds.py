"""What a set does to single coordinates: their bounds, and the slopes of their terms."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .base import AbstractSet, spread
from .box import Box, NonNegative
from .derived import Each, Penalised
from .knapsack import AbstractKnapsack
from .merging import BoundedTerm
from .product import Free, Product
from .simplex import Simplex
from .spectral import NuclearNorm
from .terms import L1, GroupL2

# The terms that are norms, and the last axes that each takes together.
_AXES = {L1: 0, GroupL2: 1, NuclearNorm: 2}


def is_box(space: AbstractSet) -> bool:
    """Whether its `bounds` are all that there is to `space`."""
    if isinstance(space, Product):
        return all(map(is_box, space.parts))
    return type(space) in (Box, NonNegative) or isinstance(space, Free)


@functools.singledispatch
def bounds(space: AbstractSet, like: PyTree) -> tuple[PyTree, PyTree]:
    """Lower and upper bounds shaped like `like`. Inside them the set must be flat, or a norm."""
    return spread(-jnp.inf, like), spread(jnp.inf, like)


@bounds.register
def _(space: NonNegative | Simplex, like: PyTree) -> tuple[PyTree, PyTree]:
    return spread(0.0, like), spread(jnp.inf, like)


@bounds.register
def _(space: Box, like: PyTree) -> tuple[PyTree, PyTree]:
    return spread(space.lower, like), spread(space.upper, like)


@bounds.register
def _(space: AbstractKnapsack, like: PyTree) -> tuple[PyTree, PyTree]:
    lower, upper, _, _ = space._parameters()
    return spread(lower, like), spread(upper, like)


@bounds.register
def _(space: Product, like: PyTree) -> tuple[PyTree, PyTree]:
    lower, upper = zip(*map(bounds, space.parts, space.split(like)), strict=True)
    return jax.tree.unflatten(space.structure, lower), jax.tree.unflatten(space.structure, upper)


@bounds.register
def _(space: Each, like: PyTree) -> tuple[PyTree, PyTree]:
    return bounds(space.part, like)


@bounds.register
def _(space: Penalised, like: PyTree) -> tuple[PyTree, PyTree]:
    return bounds(space.base, like)


@bounds.register
def _(space: BoundedTerm, like: PyTree) -> tuple[PyTree, PyTree]:
    return bounds(space.box if isinstance(space.term, L1) else Free(), like)


def widths(space: AbstractSet, like: PyTree) -> PyTree:
    """How far each coordinate can move at most, as far as bounds and simplices say."""
    is_simplex = lambda node: type(node) is Simplex
    boxed = lambda node: Box(0.0, node.total[..., None]) if is_simplex(node) else node
    lower, upper = bounds(jax.tree.map(boxed, space, is_leaf=is_simplex), like)
    return jax.tree.map(jnp.subtract, upper, lower)


@functools.singledispatch
def slopes(space: AbstractSet, like: PyTree) -> PyTree:
    """The usual slope that the terms which are norms give each coordinate."""
    axes = next((n for kind, n in _AXES.items() if isinstance(space, kind)), None)

    def slope(v: Array) -> Array:
        if axes is None:
            return jnp.zeros_like(v)
        weight = jnp.expand_dims(space.weight, range(-axes, 0))  # type: ignore[attr-defined]
        return spread(weight / math.sqrt(max([1, *v.shape[v.ndim - axes :]])), v)

    return jax.tree.map(slope, like)


@slopes.register
def _(space: BoundedTerm, like: PyTree) -> PyTree:
    return slopes(space.term, like)


@slopes.register
def _(space: Product, like: PyTree) -> PyTree:
    return jax.tree.unflatten(space.structure, map(slopes, space.parts, space.split(like)))


@slopes.register
def _(space: Penalised, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(slopes, (v or Free() for v in space.terms), leaves))

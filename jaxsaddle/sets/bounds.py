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
Terms = tuple[PyTree, PyTree, PyTree]


def is_box(space: AbstractSet) -> bool:
    """Whether its `bounds` are all that there is to `space`."""
    if isinstance(space, Product):
        return all(map(is_box, space.parts))
    return type(space) in (Box, NonNegative) or isinstance(space, Free)


@functools.singledispatch
def bounds(space: AbstractSet, like: PyTree) -> tuple[PyTree, PyTree]:
    """Lower and upper bounds shaped like `like`. Inside them the set must be flat."""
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
    def side(values: PyTree, none: float) -> PyTree:
        leaves, structure = jax.tree.flatten(values)
        pairs = zip(leaves, space.terms, strict=True)
        return jax.tree.unflatten(
            structure, [v if t is None else spread(none, v) for v, t in pairs]
        )

    lower, upper = bounds(space.base, like)
    return side(lower, -jnp.inf), side(upper, jnp.inf)


def has_l1_term(spaces: PyTree) -> bool:
    is_term = lambda node: isinstance(node, L1)
    return any(map(is_term, jax.tree.leaves(spaces, is_leaf=is_term)))


@functools.singledispatch
def norm_terms(space: AbstractSet, like: PyTree, kinds: tuple = tuple(_AXES)) -> Terms:
    """The usual slope that terms of these `kinds` give each coordinate, and its bounds there."""

    def slope(v: Array) -> Array:
        if not isinstance(space, kinds):
            return jnp.zeros_like(v)
        last = range(-next(n for kind, n in _AXES.items() if isinstance(space, kind)), 0)
        weight = jnp.expand_dims(space.weight, last)  # type: ignore[attr-defined]
        return spread(weight / math.sqrt(max([1, *(v.shape[axis] for axis in last)])), v)

    return jax.tree.map(slope, like), *bounds(Free(), like)


@norm_terms.register
def _(space: BoundedTerm, like: PyTree, *kinds: tuple) -> Terms:
    return norm_terms(space.term, like, *kinds)[0], *bounds(space.box, like)


@norm_terms.register
def _(space: Product, like: PyTree, *kinds: tuple) -> tuple[PyTree, ...]:
    found = (norm_terms(*pair, *kinds) for pair in zip(space.parts, space.split(like), strict=True))
    return tuple(jax.tree.unflatten(space.structure, parts) for parts in zip(*found, strict=True))


@norm_terms.register
def _(space: Penalised, like: PyTree, *kinds: tuple) -> Terms:
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(space.terms, leaves, strict=True)
    slopes = [norm_terms(term or Free(), v, *kinds)[0] for term, v in pairs]
    return jax.tree.unflatten(structure, slopes), *bounds(space.base, like)

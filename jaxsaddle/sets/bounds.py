"""The bounds on single coordinates that a set is made of."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .base import AbstractSet, spread
from .box import Box, NonNegative
from .derived import Each, Penalised
from .knapsack import AbstractKnapsack
from .merging import BoundedTerm
from .product import Free, Product
from .simplex import Simplex
from .terms import L1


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
def l1_terms(space: AbstractSet, like: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """The weight of each coordinate's L1 term, or zero, and the bounds of one that has a term."""
    return spread(space.weight if isinstance(space, L1) else 0.0, like), *bounds(Free(), like)


@l1_terms.register
def _(space: BoundedTerm, like: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    return l1_terms(space.term, like)[0], *bounds(space.box, like)


@l1_terms.register
def _(space: Product, like: PyTree) -> tuple[PyTree, ...]:
    found = zip(*map(l1_terms, space.parts, space.split(like)), strict=True)
    return tuple(jax.tree.unflatten(space.structure, parts) for parts in found)


@l1_terms.register
def _(space: Penalised, like: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    leaves, structure = jax.tree.flatten(like)
    weights = [l1_terms(t or Free(), v)[0] for t, v in zip(space.terms, leaves, strict=True)]
    return jax.tree.unflatten(structure, weights), *bounds(space.base, like)

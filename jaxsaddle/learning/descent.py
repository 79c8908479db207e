"""A step of the user's own optimiser, kept within a set."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jaxtyping import ArrayLike, PyTree

from .._util import tree
from ..sets import L1, AbstractSet, Box, Free, NonNegative, Product
from ..sets.merging import BoundedTerm
from . import players


def is_separable(space: AbstractSet) -> bool:
    """Whether `space` treats each entry on its own."""
    return isinstance(space, Free | Box | NonNegative | L1 | BoundedTerm)


def by_part(function: Callable[..., PyTree], space: AbstractSet, *trees: PyTree) -> PyTree:
    """Apply `function(part, *subtrees)` to each factor of a product of sets."""
    if not isinstance(space, Product):
        return function(space, *trees)
    pieces = zip(space.parts, *map(space.split, trees), strict=True)
    return space.structure.unflatten([by_part(function, *piece) for piece in pieces])


def checked(optimizer: Any, name: str) -> optax.GradientTransformationExtraArgs:
    """The argument `name` as an optimiser that takes, or ignores, any keywords."""
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not all(callable(getattr(optimizer, method, None)) for method in ("init", "update")):
        raise TypeError(
            f"`{name}` must be an Optax optimiser such as optax.adam(1e-3), not {optimizer!r:.60}"
        )
    return optax.with_extra_args_support(optimizer)


def step(
    optimizer: optax.GradientTransformationExtraArgs,
    space: AbstractSet,
    g: PyTree,
    state: optax.OptState,
    v: PyTree,
    extra_args: dict,
    scale: ArrayLike = 1,
) -> tuple[PyTree, optax.OptState]:
    """The optimiser's update of `v`, cut to end in `space`, and its next state."""

    def unblocked(part: AbstractSet, v: PyTree, g: PyTree) -> PyTree:
        """Adam would stall on a force that a set blocks across entries, and knows of no term."""
        if is_separable(part) and not part.has_term:
            return g
        downhill = part.tangent(*map(players.widened, (v, tree.scale(-1, g))))
        return optax.tree.cast_like(tree.scale(-1, downhill), g)

    def confined(part: AbstractSet, v: PyTree, d: PyTree) -> PyTree:
        if isinstance(part, Free):
            return d
        return tree.map(players.difference, part.confine(tree.add(players.widened(v), d)), v)

    updates, state = optimizer.update(by_part(unblocked, space, v, g), state, v, **extra_args)
    updates = tree.map(lambda d: d * jnp.asarray(scale, d.dtype), updates)
    return by_part(confined, space, v, updates), state

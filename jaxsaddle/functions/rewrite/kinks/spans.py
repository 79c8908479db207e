"""Stretches of the graph with one way in, which a second reading measures as functions."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ....linalg.probes import noise
from ...graph import Graph, Node, ancestors, descendants, evaluate

# Two spellings agree if they do so at random points of these sizes, to this many roundings.
TRIAL_SIZES, ULPS = (1e-4, 1.0, 1e4), 1000


def dominators(node: Node) -> Iterator[Node]:
    """The nodes through which every way from the players to `node` passes, from the nearest."""
    frontier = {node}
    for v in reversed(ancestors([node])):
        if v.players:
            if frontier == {v} and v is not node:
                yield v
            frontier |= {u for u in v.inputs if u.players}
            frontier -= {v} if v.inputs else set()


def post_dominators(node: Node, order: list[Node]) -> Iterator[Node]:
    """Those on every way from `node` to the last of `order`, from the nearest."""
    above = descendants([node], order)
    last_use = {u: v.number for v in order for u in v.inputs if u in above}
    pending = last_use.get(node, node.number)
    for v in (v for v in order if v in above and v is not node):
        if v.number >= pending:
            yield v
        pending = max(pending, last_use.get(v, pending))


class Span(NamedTuple):
    """`top` as a function of `base`, which dominates it, and of data."""

    base: Node
    top: Node

    @property
    def inner(self) -> list[Node]:
        return [v for v in ancestors([self.top], {self.base}) if v.players]

    @property
    def data(self) -> list[Node]:
        return list(dict.fromkeys(u for v in self.inner for u in v.inputs if not u.players))

    def apply(self, entries: Any, data: Mapping[Node, Any]) -> Any:
        return evaluate([self.top], {**data, self.base: entries})[0]

    def function(self, *values: Any) -> Callable[[Array], Array]:
        given = dict(zip(self.data, values, strict=True))
        return lambda at: self.apply(at, given)


def agree(written: Callable, new: Callable, like: Array) -> Bool[Array, ""]:
    """Whether two functions of arrays `like` this are one. `new` gives its terms' size too."""

    def trial(seed: Array, size: Array) -> Array:
        at = size * noise(like, seed)
        value, terms = new(at)
        return jnp.all(jnp.abs(written(at) - value) <= ULPS * jnp.finfo(like.dtype).eps * terms)

    sizes = jnp.array(TRIAL_SIZES, like.dtype)
    return jax.vmap(trial)(jnp.arange(len(sizes)), sizes).all()


def provided(graph: Graph, holds: Node, new: Node, written: Node, zero: Node | None = None) -> Node:
    """`new`, which equals `written` if the data pass a test. If they do not, `written` is used.

    `zero` is a term of no value, for those derivatives by the data that `new` lacks.
    """
    params = {"holds": holds, "written": written, "zero": zero}
    return graph.add(Node("provided", (new,), new.shape, new.dtype, lambda v: [v], params))

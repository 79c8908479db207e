"""Reading a node as a sum of squares."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...graph import Graph, Node
from .operations import is_affine
from .pieces import gathered, joined, sure_range

# Moves that can be done to each entry along a further axis.
RESHAPES = "broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "convert_element_type"
# A constant up to this, or up to two roundings of one, rounds a kink off too sharply to be of use.
SLIGHT = 1e-9


class Squares(NamedTuple):
    """Arrays with one more axis. The node is the sum of all their squares along it."""

    parts: tuple[Node, ...]
    offset: bool = False  # plus a constant that is not zero, which takes the kink away

    @property
    def is_rounded(self) -> bool:
        """Whether some part is the root of a slight constant."""
        return not all(u.players for u in self.parts)


def squares(graph: Graph, node: Node) -> Squares | None:
    known = graph.notes.setdefault("squares", {})
    if node not in known:
        known[node] = _read(graph, node) if node.is_real else None
    return known[node]


def _read(graph: Graph, node: Node) -> Squares | None:
    def through(inner: Node, function: object, *data: Node) -> Squares | None:
        found = squares(graph, inner)
        if found is None:
            return None
        parts = (graph.call(function, u, *data) for u in found.parts)  # type: ignore[arg-type]
        return Squares(tuple(parts), found.offset)

    whole = lambda u: joined(node.shape, u)
    if not node.players:
        if 0 < (node.literal or 0) <= max(SLIGHT, 2 * jnp.finfo(node.dtype).eps):
            return Squares((graph.call(lambda c: jnp.sqrt(c)[..., None], node),))
        low, high = sure_range(graph, node)
        return None if low < 0 and high <= 0 else Squares((), high > 0 and not _is_zero(node))
    if node.op == "square":
        return Squares((graph.call(lambda u: u[..., None], node.inputs[0]),))
    if node.op in ("add", "add_any"):
        a, b = (through(v, whole) for v in node.inputs)
        return a and b and Squares(a.parts + b.parts, a.offset or b.offset)
    if node.op == "reduce_sum":
        return through(node.inputs[0], lambda u: gathered(u, node.params["axes"]))
    if node.op in RESHAPES:
        return through(node.inputs[0], jax.vmap(lambda u: node.fn(u)[0], -1, -1))
    if node.op == "select_n" and len(node.inputs) == 3 and is_affine(node):
        mask, off, on = node.inputs
        inner, fill = (on, off.literal) if on.players else (off, on.literal)
        masked = lambda u, mask: jnp.where((mask == bool(on.players))[..., None], u, fill or 0)
        return through(inner, masked, mask) if fill == 0 or math.isnan(fill or 0) else None
    if node.op == "dot_general":
        total = as_sum(graph, node)
        return squares(graph, total) if total else None
    if node.op in ("mul", "div") and is_affine(node):
        inner, weight = sorted(node.inputs, key=lambda v: not v.players)
        if sure_range(graph, weight).high < 0:
            return None
        scale = jnp.multiply if node.op == "mul" else jnp.divide
        return through(inner, lambda u, w: whole(scale(u, jnp.sqrt(w)[..., None])), weight)
    return None


def _is_zero(node: Node) -> bool:
    while node.op in ("square", "integer_pow", "reduce_sum"):
        node = node.inputs[0]
    return node.literal == 0


def as_sum(graph: Graph, node: Node) -> Node | None:
    """A product in which one side has no axes of its own, as a sum of entrywise products."""
    contracted, batch = node.params["dimension_numbers"]
    shared = [(*b, *c) for b, c in zip(batch, contracted, strict=True)]
    own = [[k for k in range(len(v.shape)) if k not in s] for v, s in zip(node.inputs, shared)]  # noqa: B905
    if all(own) or any(o and not v.players for v, o in zip(node.inputs, own, strict=True)):
        return None
    count = len(batch[0]), len(contracted[0])

    def total(*sides: jax.Array) -> jax.Array:
        a, b = (
            jnp.expand_dims(v.transpose(*s, *o), range(v.ndim, len(node.shape) + count[1]))
            for v, s, o in zip(sides, shared, own, strict=True)
        )
        return jnp.sum(a * b, range(count[0], sum(count))).astype(node.dtype)

    return graph.call(total, *node.inputs)

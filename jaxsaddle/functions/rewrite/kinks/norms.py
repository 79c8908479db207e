"""Rules for the 2-norm, which arrives as the root of a sum of squares, and for its relatives."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...graph import Graph, Node, ancestors
from .kinds import Abs, Norm, Power
from .operations import PRODUCTS, exponent, is_affine, is_scaling, operands
from .pieces import gathered, joined, kind_of, kink, sure_range
from .polynomials import expand

# A power of `abs` under this is so near to a kink that it is rewritten as one.
STEEP_POWER = 1.5
# Moves that can be done to each entry along a further axis.
_RESHAPES = "broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "convert_element_type"


class Squares(NamedTuple):
    """Arrays with one more axis. The node is the sum of all their squares along it."""

    parts: tuple[Node, ...]
    offset: bool = False  # plus a constant that is not zero, which takes the kink away


def _squares(graph: Graph, node: Node) -> Squares | None:
    known = graph.notes.setdefault("squares", {})
    if node not in known:
        known[node] = _read(graph, node) if node.is_real else None
    return known[node]


def _read(graph: Graph, node: Node) -> Squares | None:
    def through(inner: Node, function: object, *data: Node) -> Squares | None:
        found = _squares(graph, inner)
        if found is None:
            return None
        parts = (graph.call(function, u, *data) for u in found.parts)  # type: ignore[arg-type]
        return Squares(tuple(parts), found.offset)

    whole = lambda u: joined(node.shape, u)
    if not node.players:
        low, high = sure_range(graph, node)
        return None if low < 0 and high <= 0 else Squares((), high > 0 and not _is_zero(node))
    if node.op == "square":
        return Squares((graph.call(lambda u: u[..., None], node.inputs[0]),))
    if node.op in ("add", "add_any"):
        a, b = (through(v, whole) for v in node.inputs)
        return a and b and Squares(a.parts + b.parts, a.offset or b.offset)
    if node.op == "reduce_sum":
        return through(node.inputs[0], lambda u: gathered(u, node.params["axes"]))
    if node.op in _RESHAPES:
        return through(node.inputs[0], jax.vmap(lambda u: node.fn(u)[0], -1, -1))
    if node.op == "select_n" and len(node.inputs) == 3 and is_affine(node):
        mask, off, on = node.inputs
        inner, fill = (on, off.literal) if on.players else (off, on.literal)
        masked = lambda u, mask: jnp.where((mask == bool(on.players))[..., None], u, fill or 0)
        return through(inner, masked, mask) if fill == 0 or math.isnan(fill or 0) else None
    if node.op == "dot_general":
        total = as_sum(graph, node)
        return _squares(graph, total) if total else None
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


def norm(graph: Graph, u: Node) -> Node:
    graph.notes["safer"] = True
    if u.shape[-1] == 1:
        return graph.call(lambda u: jnp.abs(u[..., 0]), u)
    return kink(graph, Norm(), _without_idle_moves(u), 0, rounded=True)


def _without_idle_moves(u: Node) -> Node:
    """The array itself, if it has only gained and lost axes of length one."""
    found = v = u
    while v.op in ("reshape", "broadcast_in_dim", "squeeze", "transpose"):
        inner, order = v.inputs[0], v.params.get("permutation") or v.params.get("dimensions")
        long = [k for k in order or () if inner.shape[k] > 1]
        if math.prod(inner.shape) != math.prod(v.shape) or long != sorted(long):
            break
        v = inner
        found = v if v.shape == u.shape else found
    return found


def _sizes(graph: Graph, parts: tuple[Node, ...]) -> list[Node]:
    """Beside kinks, the other parts as their norms. The whole then rises with each entry."""
    is_kinked = [any(v.op == "kink" for v in ancestors([u])) for u in parts]
    size = lambda u: graph.call(lambda t: t[..., None], norm(graph, u))
    return [u if own or not any(is_kinked) else size(u) for u, own in zip(parts, is_kinked)]  # noqa: B905


def root(graph: Graph, node: Node) -> Node | None:
    v, power = node.inputs[0], exponent(node) or 0
    if power == 0.5 and v.op == "square":
        graph.notes["safer"] = True
        return graph.call(jnp.abs, v.inputs[0])
    found = _squares(graph, v) if power == 0.5 else None
    if found and found.offset:
        return convex(graph, node, 0)
    if found and found.parts:
        kept = [k for k, length in enumerate(node.shape) if length > 1]
        shape = tuple(node.shape[k] for k in kept)
        merge = lambda *parts: joined(node.shape, *parts).reshape(*shape, -1)
        result = norm(graph, graph.call(merge, *_sizes(graph, found.parts)))
        return graph.call(lambda t: t.reshape(node.shape), result)
    sides = graph.notes.get(("sides", v))
    if power == 0.5 and sides and all(_squares(graph, side) for side in sides):
        return graph.fit(graph.call(lambda a, b: jnp.maximum(a**0.5, b**0.5), *sides), node)
    if _is_power_sum(graph, v, 1 / power) or (power == 0.5 and quadratic_factors(v)):
        return graph.add(node, params={**node.params, "guard": power}, key="guard")
    return None


def _is_power_sum(graph: Graph, v: Node, power: float) -> bool:
    """Whether v is Σ |u|^power, whose root is a norm that has no rule."""
    while v.op == "reduce_sum" or is_scaling(v):
        v = next(u for u in v.inputs if u.players)
    kind = kind_of(v)
    if isinstance(kind, Power):
        return math.isclose(kind.p, power, rel_tol=1e-6)
    if not math.isclose(exponent(v) or 0, power, rel_tol=1e-6):
        return False
    return power % 2 == 0 or sure_range(graph, v.inputs[0]).low >= 0


def quadratic_factors(v: Node) -> list[Node] | None:
    """The factors, if v is a weighted sum of squares and of products of two that vary."""
    if v.op == "square" or (v.op in ("dot_general", "mul") and all(u.players for u in v.inputs)):
        return list(v.inputs)
    if not (v.inputs and is_affine(v)):
        return None
    terms = [u for u in operands(v) if u.players or (v.op not in PRODUCTS and u.literal != 0)]
    found = [quadratic_factors(u) if u.players else None for u in terms]
    return [u for factors in found for u in factors or ()] if all(found) else None


def guarded_root(power: float, v: jax.Array, *_: jax.Array) -> jax.Array:
    """The root, with the subgradient zero at zero."""
    return jnp.where(v == 0, 0, jnp.where(v == 0, 1, v) ** power)


def power(graph: Graph, node: Node) -> Node | None:
    p = exponent(node)
    if p is None or not node.is_real or node.inputs[1:] and node.inputs[1].players:
        return None
    if p in (1, 2):
        return graph.fit(node.inputs[0] if p == 1 else graph.call(jnp.square, node.inputs[0]), node)
    if 1 < p < STEEP_POWER and isinstance(kind_of(node.inputs[0]), Abs):
        return graph.fit(kink(graph, Power(p), node.inputs[0].inputs[0], 0), node)
    return root(graph, node) if 0 < p < 1 and "guard" not in node.params else None


def square(graph: Graph, node: Node) -> Node | None:
    kind = kind_of(node.inputs[0])
    if not isinstance(kind, Abs | Norm):
        return None
    total = functools.partial(jnp.sum, axis=range(-kind.axes, 0))
    return graph.call(lambda u: total(jnp.square(u)), node.inputs[0].inputs[0])


def product(graph: Graph, node: Node) -> Node | None:
    """u·u, (w·u)·u and uᵀu are squares. u·√u is a power, whose gradient at zero is not NaN."""
    for scaled, other in node.inputs, node.inputs[::-1]:
        is_root = node.op == "mul" and exponent(other) == 0.5
        u = other.inputs[0] if is_root and other not in (scaled, *scaled.inputs) else other
        is_multiple = scaled.op in ("mul", "div") and u in scaled.inputs and is_affine(scaled)
        if not (node.is_real and u.players and (scaled is u or is_multiple)):
            continue
        if node.op == "dot_general":
            contracted, batch = node.params["dimension_numbers"]
            alike = contracted[0] == contracted[1] and batch[0] == batch[1]
            return as_sum(graph, node) if alike else None
        result = graph.call(jnp.square if u is other else lambda u: u**1.5, u)
        if scaled is not u:
            result = graph.remake(scaled, *(result if v is u else v for v in scaled.inputs))
        if u is not other:
            graph.notes["safer"] = True
        return graph.fit(result, node)
    return None


def convex(graph: Graph, node: Node, floor: float) -> Node:
    """Mark a smooth function as one that rises with its inputs and keeps them convex."""
    return graph.add(node, op="convex", params={"floor": floor, "was": node.op})


def logarithm(graph: Graph, node: Node) -> Node | None:
    """The logarithm of a sum of exponentials is convex."""
    v = node.inputs[0]
    while v.op in ("reduce_sum", *_RESHAPES):
        v = v.inputs[0]
    terms = expand(graph, v)
    is_sum = all(c > 0 and all(u.op == "exp" for u in term) for term, c in terms.items())
    return convex(graph, node, 0 if node.op == "log1p" else -np.inf) if is_sum else None

"""Rules for `abs` and for maxima. A maximum of maxima becomes one maximum of all their pieces."""

import math

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from ...graph import Graph, Node
from .kinds import Abs, AbstractKink, Max, Maximum
from .polynomials import are_opposite
from .ranges import Range, Ranges


def sure_range(graph: Graph, node: Node) -> Range:
    """The range of a node whatever the data and the sets."""
    return graph.notes.setdefault("ranges", Ranges())(node)


def kink(graph: Graph, kind: AbstractKink, u: Node, floor: float, rounded: bool = False) -> Node:
    """The node k(u), never below `floor`. It is `rounded` if its powers above 1 are smooth."""
    shape = kind.shape(u.shape)
    params = {"kind": kind, "floor": float(floor), "rounded": rounded}
    return graph.add(Node("kink", (u,), shape, u.dtype, lambda u: [kind.value(u)], params))


def balanced(node: Node, *arguments: Array) -> Array:
    """The node's value, whose slope on a kink is the mean of both sides.

    Kinks that cancel in part then add up to a subgradient. By JAX's rules relu(u) − relu(−u)/2 has
    the slope zero at zero.
    """
    if kind_of(node) == Abs() or (node.op == "abs" and node.inputs[0].is_real):
        return jnp.maximum(arguments[0], -arguments[0])
    if node.op in ("relu()", "relu6()") and "call_jaxpr" in node.params:
        return jaxpr_as_fun(node.params["call_jaxpr"])(*arguments)[0]
    return node.fn(*arguments)[node.index]


def kind_of(node: Node) -> AbstractKink | None:
    return node.params["kind"] if node.op == "kink" else None


def signed(graph: Graph, sign: int, node: Node) -> Node:
    return node if sign > 0 else graph.call(jnp.negative, node)


def absolute(graph: Graph, node: Node) -> Node | None:
    (u,) = node.inputs
    if jnp.issubdtype(u.dtype, jnp.complexfloating):
        return graph.call(lambda z: jnp.sqrt(z.real**2 + z.imag**2), u)
    if not node.is_real:
        return None
    low, high = sure_range(graph, u)
    if low >= 0 or high <= 0:
        return signed(graph, 1 if low >= 0 else -1, u)
    return kink(graph, Abs(), u, 0, rounded=True)


def pieces(graph: Graph, node: Node, sign: int) -> Node:
    """An array with one more axis, along which its maximum is sign·node."""
    found = _inner_pieces(graph, node, sign, depth=6)
    return found or graph.call(lambda v: v[..., None], signed(graph, sign, node))


def _inner_pieces(graph: Graph, node: Node, sign: int, depth: int) -> Node | None:
    kind = kind_of(node)
    if isinstance(kind, Max) and sign > 0:
        return node.inputs[0]
    if isinstance(kind, Abs) and sign > 0:
        return graph.call(lambda u: jnp.stack([u, -u], -1), node.inputs[0])
    if not depth or node.op not in ("neg", "add", "sub", "mul"):
        return None
    if node.op == "neg":
        return _inner_pieces(graph, node.inputs[0], -sign, depth - 1)
    signs = [sign, -sign if node.op == "sub" else sign]
    for own, other in (0, 1), (1, 0):
        part, rest = node.inputs[own], node.inputs[other]
        if part.shape != node.shape or (node.op == "mul" and not (rest.literal or 0) > 0):
            continue
        if found := _inner_pieces(graph, part, signs[own], depth - 1):
            if node.op == "mul":
                return graph.call(jnp.multiply, found, rest)
            return graph.call(
                lambda u, b: u + b[..., None], found, signed(graph, signs[other], rest)
            )
    return None


def gathered(u: Array, axes: tuple[int, ...]) -> Array:
    """`u` with `axes` merged into its last axis."""
    kept = [axis for axis in range(u.ndim - 1) if axis not in axes]
    moved = u.transpose(*kept, *axes, u.ndim - 1)
    return moved.reshape(*moved.shape[: len(kept)], math.prod(moved.shape[len(kept) :]))


def joined(shape: tuple[int, ...], *parts: Array) -> Array:
    """The parts side by side along their last axis, with the other axes broadcast to `shape`."""
    return jnp.concatenate([jnp.broadcast_to(u, (*shape, u.shape[-1])) for u in parts], -1)


def greatest(graph: Graph, u: Node, floor: float, rounded: bool = False) -> Node:
    """The maximum along the last axis."""
    if u.shape[-1] == 1:
        return graph.call(lambda u: u[..., 0], u)
    return kink(graph, Maximum() if u.shape[-1] == 2 else Max(), u, floor, rounded)


def least_value(graph: Graph, node: Node, sign: int) -> float:
    low, high = sure_range(graph, node)
    return low if sign > 0 else -high


def maximum(graph: Graph, node: Node) -> Node | None:
    """`max` and `min` of two arrays."""
    if not node.is_real:
        return None
    sign, (a, b) = 1 if node.op == "max" else -1, node.inputs
    for kept, other in (a, b), (b, a):
        if least_value(graph, kept, sign) >= -least_value(graph, other, -sign):
            return graph.fit(kept, node)
    if are_opposite(graph, a, b):
        return signed(graph, sign, graph.fit(graph.call(jnp.abs, a), node))
    parts = [pieces(graph, graph.fit(v, node), sign) for v in (a, b)]
    u = graph.call(lambda *parts: joined(node.shape, *parts), *parts)
    floor = max(least_value(graph, v, sign) for v in (a, b))
    hinge = u.shape[-1] == 2 and 0 in (a.literal, b.literal)
    result = greatest(graph, u, floor, rounded=hinge)
    graph.notes["sides", result] = signed(graph, sign, a), signed(graph, sign, b)
    return signed(graph, sign, result)


def extreme(graph: Graph, v: Node, axes: tuple[int, ...], sign: int) -> Node:
    """The maximum along some axes, or with a negative `sign` the minimum."""
    u = graph.call(lambda u: gathered(u, axes), pieces(graph, v, sign))
    return signed(graph, sign, greatest(graph, u, least_value(graph, v, sign)))


def clamp(graph: Graph, node: Node) -> Node:
    return graph.call(lambda low, v, high: jax.lax.min(jax.lax.max(v, low), high), *node.inputs)


def ignoring_nan(graph: Graph, node: Node) -> Node | None:
    """`fmax` and `fmin` with a number."""
    if not any(v.literal is not None and not math.isnan(v.literal) for v in node.inputs):
        return None
    number, v = sorted(node.inputs, key=lambda v: v.literal is None)
    pick = jnp.maximum if node.op == "fmax()" else jnp.minimum
    result = graph.call(lambda v, c: pick(jnp.where(jnp.isnan(v), c, v), c), v, number)
    return graph.fit(result, node)

"""Rules for the 2-norm, which arrives as the root of a sum of squares, and for its relatives."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from ...graph import Graph, Node, ancestors
from .kinds import Abs, Norm, Power
from .operations import PRODUCTS, exponent, is_affine, is_scaling, operands
from .pieces import joined, kind_of, kink, sure_range
from .polynomials import expand
from .squares import RESHAPES, Squares, as_sum, squares
from .verdicts import Verdicts

# A power of `abs` under this is so near to a kink that it is rewritten as one.
STEEP_POWER = 1.5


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


def _norm_of(graph: Graph, found: Squares, like: Node) -> Node:
    shape = tuple(length for length in like.shape if length > 1)
    merge = lambda *parts: joined(like.shape, *parts).reshape(*shape, -1)
    single = lambda u: graph.call(lambda u: jnp.linalg.norm(u, axis=-1, keepdims=True), u)
    parts = tuple(u if u.players else single(u) for u in found.parts)
    result = norm(graph, graph.call(merge, *_sizes(graph, parts)))
    return graph.call(lambda t: t.reshape(like.shape), result)


def rounded(graph: Graph, verdicts: Verdicts) -> dict[Node, Node]:
    """A second reading: √(‖u‖² + ε) is the norm of (u, √ε).

    For a slight ε the first is smooth in name only, while the dual form is as easy as for ε = 0.
    """
    new, notes = {}, graph.notes
    was_safer = notes.get("safer")
    for node in (v for v in verdicts.order if v.op == "convex" and v.params["sharp"]):
        graph.source, found = node.source, squares(graph, node.inputs[0])
        if found:
            new[node] = _norm_of(graph, found, node)
    notes["safer"] = was_safer  # The reading may not stand.
    return new


def root(graph: Graph, node: Node) -> Node | None:
    v, power = node.inputs[0], exponent(node) or 0
    if power == 0.5 and v.op == "square":
        graph.notes["safer"] = True
        return graph.call(jnp.abs, v.inputs[0])
    found = squares(graph, v) if power == 0.5 else None
    if found and (found.offset or found.is_rounded):
        return convex(graph, node, 0, sharp=not found.offset)
    if found and found.parts:
        return _norm_of(graph, found, node)
    sides = graph.notes.get(("sides", v))
    if power == 0.5 and sides and all(squares(graph, side) for side in sides):
        of = lambda side, u: (u if side.literal is None else side.literal) ** 0.5
        return graph.fit(graph.call(lambda *us: jnp.maximum(*map(of, sides, us)), *sides), node)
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


def convex(graph: Graph, node: Node, floor: float, sharp: bool = False) -> Node:
    """Mark a smooth function as one that rises with its inputs and keeps them convex."""
    return graph.add(node, op="convex", params={"floor": floor, "was": node.op, "sharp": sharp})


def logarithm(graph: Graph, node: Node) -> Node | None:
    """The logarithm of a sum of exponentials is convex."""
    v = node.inputs[0]
    while v.op in ("reduce_sum", *RESHAPES):
        v = v.inputs[0]
    terms = expand(graph, v)
    is_sum = all(c > 0 and all(u.op == "exp" for u in term) for term, c in terms.items())
    return convex(graph, node, 0 if node.op == "log1p" else -np.inf) if is_sum else None

"""The flat sliver that a guard leaves beside an edge, as between 0 and ε in −log(max(p, ε)).

As written, every point of it is a local minimum, in which a projected step would stay. What is
meant is the edge, so L goes on through the sliver as it would without the guard.
"""

import functools
from collections.abc import Callable, Container, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...graph import Graph, Node, ancestors
from . import edges, poles
from .kinds import Maximum
from .operations import is_affine
from .pieces import kind_of, sure_range

# A bound is a guard if it is this little above zero or ±1. A ceiling is a floor of the negative.
WIDEST = 1e-4
# This many roundings of one beyond the edge are still on it.
ULPS = 16
_TESTS = "gt", "ge", "lt", "le"


def _is_straight(node: Node, *others: str) -> bool:
    """A sigmoid is not. Its sliver holds half a line, and an answer may well lie there."""
    parts = (v for v in ancestors([node]) if v.players and v.inputs)
    return all(is_affine(v) or v.op in ("eigh", "svd", *others) for v in parts)


def is_algebraic(node: Node) -> bool:
    return _is_straight(node, "kink", "square", "mul", "dot_general")


def _has_sliver(graph: Graph, node: Node, *others: str) -> bool:
    """That of a sum of squares is no sliver either, but all that is near its least."""
    return _is_straight(node, *others) or (is_algebraic(node) and sure_range(graph, node).low < 0)


def _width(bound: Any) -> Any:
    """How far a floor is above its edge; zero if it is no guard."""
    width = bound - 1.0 * (bound > 0.5) + 1.0 * (bound < -0.5)
    return width * ((width > 0) & (width <= WIDEST))


def _opened(own: int, pair: Array) -> Array:
    """The larger of the two; but in the sliver the one that varies, kept a little off the edge."""
    u, bound, eps = pair[..., own], pair[..., 1 - own], jnp.finfo(pair.dtype).eps
    gap, width = jax.lax.stop_gradient((bound - u, _width(bound)))
    inside = (gap >= 0) & (gap <= width + ULPS * eps) & (width > 0)
    part = jax.lax.stop_gradient(jnp.fmin(eps**0.5 + 2 * eps * jnp.abs(bound) / width, 0.5))
    u = jnp.where(inside, u + jnp.maximum(gap - width, 0), 0)
    return jnp.where(inside, u + part * (bound - u), Maximum().value(pair))


def _floored(own: int, pair: Array) -> Array:
    """The larger of the two. On the floor its slope is zero even under a root, as for `relu`."""
    u, bound = pair[..., own], pair[..., 1 - own]
    return jnp.where(u <= bound, bound, u)


def _against_zero(node: Node, own: int, *sides: Array) -> Array:
    """A test, with zero for a tiny threshold. At zero itself it stays on the guarded side."""
    u, threshold = sides[own], sides[1 - own]
    inside = (u > 0) & (u <= threshold) & (threshold <= WIDEST)
    above = (node.op in ("gt", "ge")) == (own == 0)
    return jnp.where(inside, above, node.fn(*sides)[0])


def _varying(sides: tuple[Node, ...]) -> int | None:
    """Which of the two varies, if the other may be a guard."""
    for own, bound in enumerate(sides[::-1]):
        if sides[own].players and not bound.players:
            return own if bound.literal is None or _width(bound.literal) else None
    return None


def find(graph: Graph, order: list[Node], left: Container[Node]) -> Iterator[tuple[Node, Callable]]:
    """The guards among the nodes that are `left` as written, each with its new function."""
    varying = [v for v in order if v.players and v.inputs]
    ends = {u for v in varying if v.is_real for u in edges.subjects(v)}
    ends |= {u for v in ends if v.op == "select_n" for u in v.inputs[1:]}
    divisors = (u for v in varying if v.is_real for u, _ in poles.subjects(v))
    guarded = set(ancestors([*ends, *divisors]))
    for node in varying:
        is_floor = node in left and node in guarded and kind_of(node) == Maximum()
        sides = node.inputs if node.op in _TESTS else graph.notes.get(("sides", node), ())
        if is_floor and 0 in (literals := [v.literal for v in sides]):
            yield node, functools.partial(_floored, 1 - literals.index(0))
        if (own := _varying(sides)) is None:
            continue
        if is_floor and _has_sliver(graph, sides[own], "kink"):
            yield node, functools.partial(_opened, own)
        elif node.op in _TESTS and sides[own] in ends and _has_sliver(graph, sides[own]):
            yield node, functools.partial(_against_zero, node, own)

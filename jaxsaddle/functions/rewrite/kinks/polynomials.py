"""Entrywise arithmetic as polynomials, to tell when two spellings are the same."""

import collections
import math

import jax.numpy as jnp

from ...graph import Graph, Node

# A product of nodes, in the order of their numbers, and its coefficient.
Polynomial = dict[tuple[Node, ...], float]
# A node that would expand to more terms, or factors in a term, or lies deeper, is not expanded.
TERMS, DEGREE, DEPTH = 32, 6, 24


def is_plain_broadcast(node: Node) -> bool:
    """Whether NumPy's broadcasting would do what the node does."""
    if node.op != "broadcast_in_dim":
        return False
    rank, axes = len(node.shape), tuple(node.params["broadcast_dimensions"])
    return axes == tuple(range(rank - len(axes), rank))


def combine(a: Polynomial, factor: float, b: Polynomial, rounding: float = 0.0) -> Polynomial:
    """a + factor·b, without the terms that cancel to within `rounding`."""
    total = {term: a.get(term, 0) + factor * b.get(term, 0) for term in (*a, *b)}
    return {term: c for term, c in total.items() if not abs(c) <= rounding * abs(a.get(term, 0))}


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for first, c in a.items():
        times = {tuple(sorted(first + term, key=lambda v: v.number)): d for term, d in b.items()}
        result = combine(result, c, times)
    return result


def expand(graph: Graph, node: Node, depth: int = DEPTH) -> Polynomial:
    known = graph.notes.setdefault("polynomials", {})
    if node not in known:
        found = _expand(graph, node, depth) if depth else None
        if found is None or len(found) > TERMS or any(len(term) > DEGREE for term in found):
            found = {(node,): 1.0}
        known[node] = found
    return known[node]


def _expand(graph: Graph, node: Node, depth: int) -> Polynomial | None:
    if node.literal is not None:
        return combine({}, node.literal, {(): 1.0}) if math.isfinite(node.literal) else None
    inner = lambda index: expand(graph, node.inputs[index], depth - 1)
    if node.op in ("add", "sub"):
        return combine(inner(0), 1 if node.op == "add" else -1, inner(1))
    if node.op == "neg":
        return combine({}, -1, inner(0))
    if node.op == "mul":
        return product(inner(0), inner(1))
    if node.op == "div" and node.is_real and node.inputs[1].literal:
        return combine({}, 1 / node.inputs[1].literal, inner(0))
    if is_plain_broadcast(node) or (node.op == "convert_element_type" and node.inputs[0].is_real):
        return inner(0) if node.is_real else None
    return None


def are_opposite(graph: Graph, a: Node, b: Node) -> bool:
    return not combine(expand(graph, a), 1, expand(graph, b))


def quotient(a: Polynomial, b: Polynomial, dtype: jnp.dtype) -> Polynomial | None:
    """The κ with a = κ·b, if there is one that depends on no player."""
    varying = lambda term: tuple(v for v in term if v.players)
    pivot = next((term for term in b if varying(term)), None)
    if pivot is None:
        return None
    found: Polynomial = {}
    for term, c in a.items():
        rest = collections.Counter(term)
        rest.subtract(pivot)
        if varying(term) == varying(pivot) and min(rest.values()) >= 0:
            found[tuple(rest.elements())] = c / b[pivot]
    return None if combine(a, -1, product(found, b), 8 * float(jnp.finfo(dtype).eps)) else found


def build(graph: Graph, polynomial: Polynomial, like: Node) -> Node:
    atoms = list(dict.fromkeys(v for term in polynomial for v in term))

    def total(*arrays: jnp.ndarray) -> jnp.ndarray:
        value = {v: a.astype(like.dtype) for v, a in zip(atoms, arrays, strict=True)}
        terms = [c * math.prod(value[v] for v in term) for term, c in polynomial.items()]
        return jnp.asarray(sum(terms), like.dtype)

    return graph.call(total, *atoms)

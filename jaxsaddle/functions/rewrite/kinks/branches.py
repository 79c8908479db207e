"""Rules for kinks that are spelled with a comparison, as `where(r > 0, a·r, b·r)` and `sign(x)·x`.

Such an expression is a where g > 0 and b elsewhere. It is a kink, not a jump, if a − b = κ·g.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...graph import Graph, Node, ancestors
from .operations import is_affine
from .polynomials import Polynomial, build, combine, expand, is_plain_broadcast, quotient
from .safe import safe_norm
from .squares import as_sum

# For each test, the sign of g = first input − second input where it holds.
_TESTS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "sign": 1}
_ENTRYWISE = "add", "sub", "neg", "mul", "div", "select_n", "convert_element_type", "not"
DEPTH = 8


def _test_in(node: Node, depth: int = DEPTH) -> Node | None:
    """A comparison of a player's numbers that the node is an entrywise function of."""
    if not node.players or not depth:
        return None
    if node.op in _TESTS:
        return node if node.inputs[0].is_real else None
    if node.op in _ENTRYWISE or is_plain_broadcast(node):
        return next(filter(None, (_test_in(v, depth - 1) for v in node.inputs)), None)
    return None


def _assume(graph: Graph, node: Node, test: Node, holds: bool, depth: int = DEPTH) -> Node:
    """What the node is where the test holds, or where it fails. Its shape may be smaller."""
    if node is test:
        return graph.constant(np.asarray(holds or -(node.op == "sign"), node.dtype))
    if _test_in(node, depth) is None or node.op in _TESTS:
        return node
    inputs = [_assume(graph, v, test, holds, depth - 1) for v in node.inputs]
    first = inputs[0].literal
    if node.op == "select_n" and first is not None:
        return inputs[1 + int(first)]
    if len(inputs) == 1 and first is not None and node.op != "neg":
        return graph.constant(np.asarray(not first if node.op == "not" else first, node.dtype))
    if tuple(inputs) == node.inputs:
        return node
    return graph.remake(node, *map(graph.fit, inputs, node.inputs))


def branch(graph: Graph, node: Node) -> Node | None:
    test = _test_in(node) if node.is_real else None
    if test is None:
        return None
    a, b = (_assume(graph, node, test, holds) for holds in (True, False))
    sides = [expand(graph, v) for v in test.inputs]
    g = combine({}, _TESTS[test.op], combine(sides[0], -1, sides[1]) if sides[1:] else sides[0])
    rounding = 8 * float(jnp.finfo(node.dtype).eps)
    factor = quotient(combine(expand(graph, a), -1, expand(graph, b), rounding), g, node.dtype)
    if factor and set(factor) == {()}:
        return graph.fit(graph.call(jnp.maximum if factor[()] > 0 else jnp.minimum, a, b), node)
    for inside, outside, h in (a, b, g), (b, a, combine({}, -1, g)):
        change = combine(_given(graph, inside, h), -1, _given(graph, outside, h), rounding)
        if factor := quotient(change, h, node.dtype):
            hinged = lambda outside, factor, h: outside + factor * jnp.maximum(h, 0)
            parts = build(graph, factor, node), build(graph, h, node)
            return graph.fit(graph.call(hinged, outside, *parts), node)
    return None


def _given(graph: Graph, node: Node, g: Polynomial) -> Polynomial:
    """The node where g > 0, without the maxima whose larger side is then known."""
    result, slope = expand(graph, node), {term: c for term, c in g.items() if term}
    for term, c in list(result.items()):
        sides = graph.notes.get(("sides", term[0])) if len(term) == 1 else None
        if sides:
            first, second = (_given(graph, side, g) for side in sides)
            lead = combine(first, -1, second)
            offset = lead.pop((), 0)
            rate = quotient(lead, slope, node.dtype) or {}
            if set(rate) == {()} and rate[()] * (offset - rate[()] * g.get((), 0)) >= 0:
                larger = first if rate[()] > 0 else second
                result = combine(combine(result, -c, {term: 1.0}), c, larger)
    return result


def conditional(graph: Graph, node: Node) -> Node | None:
    """`cond`, as a `where` if that is a kink."""
    index, *operands = node.inputs
    if not (node.is_real and len(node.params["branches"]) == 2 and _test_in(index)):
        return None
    cases = [graph.inline(body, operands)[node.index] for body in node.params["branches"]]
    result = graph.call(jax.lax.select_n, index, *cases)
    return None if result.op == "select_n" else result


def missing(graph: Graph, node: Node) -> Node | None:
    """`isnan` of a piecewise affine function tells only where data is missing."""
    if node.inputs[0] is not node.inputs[1]:
        return None
    varying = [v for v in ancestors(node.inputs) if v.players and v.inputs]
    if not all(v.op in ("kink", "square") or is_affine(v) for v in varying):
        return None
    zero = lambda v: graph.call(lambda: jnp.zeros(v.shape, v.dtype))
    return graph.substitute(node, lambda v: zero(v) if v.players and not v.inputs else None)


def first_true(graph: Graph, node: Node) -> Node | None:
    """`jnp.select`, as `where`s within each other if those are a kink."""
    index, *cases = node.inputs
    if index.op != "argmax" or tuple(index.params["axes"]) != (0,) or not node.is_real:
        return None
    tests = list(index.inputs[0].inputs)
    if index.inputs[0].op == "concatenate" and all(v.op == "broadcast_in_dim" for v in tests):
        tests = [v.inputs[0] for v in tests]  # So earlier versions of JAX stack.
    elif index.inputs[0].op != "stack":
        return None
    layout = index.inputs[0].params
    if layout.get("axis", layout.get("dimension")) or index.inputs[0].shape[0] != len(tests):
        return None
    if len(tests) != len(cases) or any((v.shape, v.dtype) != (node.shape, bool) for v in tests):
        return None
    result = cases[0]  # Where no test holds, `argmax` gives zero.
    for test, case in reversed(list(zip(tests, cases, strict=True))):
        never = not test.players and test.op == "broadcast_in_dim" and test.inputs[0].literal == 0
        result = result if never else graph.call(jnp.where, test, case, result)
    return None if result.op == "select_n" else result


def select(graph: Graph, node: Node) -> Node | None:
    if len(node.inputs) != 3 or not node.inputs[0].players:
        return None
    return safe_norm(graph, node) or branch(graph, node)


def inner_product(graph: Graph, node: Node) -> Node | None:
    both_vary = all(v.players for v in node.inputs)
    return as_sum(graph, node) if both_vary and any(map(_test_in, node.inputs)) else None

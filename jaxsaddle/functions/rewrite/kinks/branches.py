"""Rules for kinks that are spelled with a comparison, as `where(r > 0, a·r, b·r)` and `sign(x)·x`.

Such an expression is a where g > 0 and b elsewhere. It is a kink, not a jump, if a − b = κ·g.
"""

import jax.numpy as jnp
import numpy as np

from .graph import Graph, Node, ancestors
from .kinds import Norm
from .pieces import kind_of, sure_range
from .polynomials import build, combine, expand, is_plain_broadcast, quotient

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
    change = combine(expand(graph, a), -1, expand(graph, b), 8 * float(jnp.finfo(node.dtype).eps))
    factor = quotient(change, g, node.dtype)
    if not factor:
        return None
    if set(factor) == {()}:
        return graph.fit(graph.call(jnp.maximum if factor[()] > 0 else jnp.minimum, a, b), node)
    hinged = lambda b, factor, g: b + factor * jnp.maximum(g, 0)
    result = graph.call(hinged, b, build(graph, factor, node), build(graph, g, node))
    return graph.fit(result, node)


def _zero_test(graph: Graph, node: Node) -> tuple[Node, int] | None:
    """If a `where` asks whether a norm or its square is zero: that, and the case for if not."""
    test = node.inputs[0]
    while test.op == "broadcast_in_dim":
        test = test.inputs[0]
    if test.op not in ("gt", "ne", "le", "eq") or test.inputs[1].literal != 0:
        return None
    v = test.inputs[0]
    if not (v.players and v.is_real and sure_range(graph, v).low >= 0):
        return None
    return v, 2 if test.op in ("gt", "ne") else 1


def _norm_in(graph: Graph, node: Node) -> Node | None:
    """The array whose 2-norms the node holds, perhaps with axes of length one added or dropped."""
    while node.op in ("squeeze", "reshape", "broadcast_in_dim"):
        if np.prod(node.shape) != np.prod(node.inputs[0].shape):
            return None
        node = node.inputs[0]
    return node.inputs[0] if isinstance(kind_of(node), Norm) else None


def safe_norm(graph: Graph, node: Node) -> Node | None:
    """A norm that is kept from zero by two `where`s, so that its gradient is not NaN."""
    found = _zero_test(graph, node)
    if found is None or node.inputs[3 - found[1]].literal != 0:
        return None
    v, case = found
    tested = _norm_in(graph, v) or _norm_in(graph, graph.call(jnp.sqrt, v))
    if tested is None:
        return None
    plain: dict[Node, Node] = {}
    for inner in ancestors([node.inputs[case]], set(ancestors([v]))):
        inputs = tuple(plain.get(u, u) for u in inner.inputs)
        guard = _zero_test(graph, inner) if inner.op == "select_n" else None
        if guard and (guard[0] is v or _norm_in(graph, guard[0]) is tested):
            plain[inner] = inputs[guard[1]]
        elif inputs != inner.inputs:
            plain[inner] = graph.remake(inner, *inputs)
    result = plain.get(node.inputs[case], node.inputs[case])
    return result if _norm_in(graph, result) is tested and result.shape == v.shape else None


def select(graph: Graph, node: Node) -> Node | None:
    if len(node.inputs) != 3 or not node.inputs[0].players:
        return None
    return safe_norm(graph, node) or branch(graph, node)

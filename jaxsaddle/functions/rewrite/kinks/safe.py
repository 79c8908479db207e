"""A norm that is kept from zero by `where`s, so that its gradient is not NaN."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...graph import Graph, Node, ancestors
from .kinds import Abs, Norm
from .pieces import kind_of, sure_range
from .slivers import WIDEST

_LAYOUTS = "squeeze", "reshape", "broadcast_in_dim", "convert_element_type", "stage"
# For each comparison with a level, whether it holds below it.
_BELOW = {"le": True, "lt": True, "eq": True, "gt": False, "ge": False, "ne": False}


class _Test(NamedTuple):
    """Whether some sizes of an array are all `below` a level, or else whether not."""

    subject: Node  # the sizes
    level: Node
    below: bool
    guard: bool  # it tells no more than a sliver around zero from the rest
    answers: int  # how many


def _bare(node: Node) -> Node:
    while node.op in _LAYOUTS:
        node = node.inputs[0]
    return node


def _way(node: Node) -> list[Node]:
    """Back from sizes to the array that they measure, which comes last."""
    own = [v for v in node.inputs if v.players]
    passes = node.op in (*_LAYOUTS, "transpose", "square") or kind_of(node) in (Abs(), Norm())
    passes |= node.op == "reduce_sum" and _bare(own[0]).op in ("square", "kink")
    passes |= node.op == "sub" and node.inputs[1].literal == 0
    return [node, *_way(own[0])] if passes else [node]


def _norm_in(node: Node) -> Node | None:
    """The array whose 2-norms the node holds, perhaps with axes of length one added or dropped."""
    inner = _bare(node)
    is_norm = kind_of(inner) == Norm() and math.prod(inner.shape) == math.prod(node.shape)
    return inner.inputs[0] if is_norm else None


def _comparison(graph: Graph, node: Node) -> _Test | None:
    subject, level = node.inputs
    if level.players or not (subject.players and subject.is_real):
        return None
    low, high = sure_range(graph, level)
    if node.op in ("eq", "ne"):
        is_size = low == high == 0
    else:
        is_size = sure_range(graph, subject).low >= 0 and (high > 0 or node.op in ("le", "gt"))
    is_root = _norm_in(subject) or kind_of(_bare(subject)) == Abs()
    guard = low >= 0 and high <= WIDEST ** (1 if is_root else 2)
    return _Test(subject, level, _BELOW[node.op], guard, math.prod(node.shape)) if is_size else None


def _test(graph: Graph, node: Node) -> _Test | None:
    node = _bare(node)
    if node.op in _BELOW:
        return _comparison(graph, node)
    if node.op not in ("not", "reduce_and", "reduce_or", "and", "or"):
        return None
    parts = [_test(graph, v) for v in node.inputs if v.players]
    if not (parts and parts[0] and parts[-1]):
        return None
    first, last = parts[0], parts[-1]
    if node.op == "not":
        return first._replace(below=not first.below)
    if node.op in ("reduce_and", "reduce_or"):
        is_all = first.below == (node.op == "reduce_and")
        return first._replace(answers=math.prod(node.shape)) if is_all and first.guard else None
    # As in `isclose`, which asks: equal, or else finite and near.
    is_narrow = first.below and last.below and _agree(first, last) and first.guard
    return last if is_narrow and (node.op == "and" or len(parts) == 2) else None


def _are_equal(a: Node, b: Node) -> bool:
    """Whether two nodes of data are one number."""
    a, b = _bare(a), _bare(b)
    if a.literal is None or b.literal is None:
        return a is b and not a.shape
    return bool(np.float32(a.literal) == np.float32(b.literal))


def _agree(a: _Test, b: _Test) -> bool:
    """Whether two tests ask the same of one array, or differ only within its sliver."""
    is_same = _are_equal(a.level, b.level) and all(_norm_in(v.subject) for v in (a, b))
    is_same |= a.guard and b.guard
    return is_same and a.answers == b.answers and _way(a.subject)[-1] is _way(b.subject)[-1]


def _unguarded(graph: Graph, node: Node, outer: _Test) -> Node:
    """What the node is above the level."""
    plain: dict[Node, Node] = {}
    for inner in ancestors([node], set(ancestors([outer.subject]))):
        inputs = tuple(plain.get(v, v) for v in inner.inputs)
        test = _test(graph, inner.inputs[0]) if inner.op == "select_n" else None
        sides = graph.notes.get(("sides", inner))
        if test and _agree(test, outer):
            plain[inner] = inputs[2 - test.below]
        elif outer.guard and sides and 0 < (sides[1].literal or 0) <= WIDEST:
            plain[inner] = sides[0]
        elif inputs != inner.inputs:
            plain[inner] = graph.remake(inner, *inputs)
    return plain.get(node, node)


def safe_norm(graph: Graph, node: Node) -> Node | None:
    """Below its level such a norm is that level. Or it is zero, and the test a mere guard."""
    test = _test(graph, node.inputs[0]) if node.is_real else None
    if test is None:
        return None
    subject, fill = test.subject, node.inputs[1 + test.below]
    is_zero = test.guard and fill.literal == 0
    if not (is_zero or (_norm_in(subject) and _are_equal(fill, test.level))):
        return None
    result = _unguarded(graph, node.inputs[2 - test.below], test)
    u = _norm_in(result)
    if u is None or result.shape != node.shape or math.prod(node.shape) != test.answers:
        return None
    is_same = _way(u)[-1] is _way(subject)[-1]
    if not (is_same or u is (_norm_in(subject) or _norm_in(graph.call(jnp.sqrt, subject)))):
        return None
    return result if is_zero else graph.call(jnp.maximum, result, fill)

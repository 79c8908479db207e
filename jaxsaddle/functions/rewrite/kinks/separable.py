"""A second reading, for a number that sums several functions of each entry of one array.

Their kinks may cancel in part, as in buy·max(r, 0) + sell·min(r, 0), or in a price by tiers, where
each ends at the start of the next. So the sum is split into hinges as one function.
"""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...graph import Graph, Node, ancestors, descendants
from . import entrywise, piecewise
from .entrywise import Part
from .knots import LINES, Data, Knots, switches, tested
from .operations import is_affine
from .spans import Span, post_dominators
from .verdicts import Verdicts


class _Member(NamedTuple):
    part: Part
    below: dict[Node, tuple[int, ...]]  # see `_below`
    above: list[Node]  # see `_above`


def _below(base: Node) -> dict[Node, tuple[int, ...]]:
    """The arrays whose entries the base scales, shifts and repeats, with their axes in it."""
    node, axes, found = base, tuple(range(len(base.shape))), {}
    while LINES * math.prod(node.shape) >= math.prod(base.shape) and node.dtype == base.dtype:
        if node.shape == tuple(base.shape[k] for k in axes):
            found[node] = axes
        varying = [v for v in node.inputs if v.players]
        if node.op == "broadcast_in_dim":
            axes = tuple(axes[k] for k in node.params["broadcast_dimensions"])
        elif not (node.op in ("add", "sub", "neg", "mul", "div") and is_affine(node)):
            break
        if len(varying) != 1:
            break
        node, axes = varying[0], axes if varying[0].shape else ()
    return found


def _above(node: Node, order: list[Node]) -> list[Node]:
    """The numbers through which alone the node reaches L, and which are affine in it."""
    reached = descendants([node], order) - {node}
    bent = min((v.number for v in reached if not is_affine(v)), default=math.inf)
    found = post_dominators(node, order)
    return [v for v in found if v.number < bent and v.shape == () and v.dtype == node.dtype]


def _groups(graph: Graph, verdicts: Verdicts) -> Iterator[list[_Member]]:
    """Parts that read one array and reach one number. One of them holds a kink in doubt."""
    quiet = {v for v, left in verdicts.left.items() if left.quiet}
    is_open = lambda part: not (verdicts.unsettled - quiet).isdisjoint(part.steps)
    kinks = verdicts.unsettled | verdicts.lifted
    by_array, groups = collections.defaultdict(list), collections.defaultdict(list)
    for part in filter(switches, entrywise.parts(graph, verdicts.order)):
        if part.top.is_real and not kinks.isdisjoint(part.steps):
            part = piecewise.nearest(part)
            below = _below(part.base)
            by_array[list(below)[-1]].append((part, below))
    for array, found in by_array.items():
        for part, below in found if any(is_open(part) for part, _ in found) else ():
            if above := _above(part.top, verdicts.order):
                groups[array, above[-1]].append(_Member(part, below, above))
    for (array, _), group in groups.items():
        is_several = len(group) > 1 or group[0].part.base.shape != array.shape
        if is_several and any(is_open(member.part) for member in group):
            yield group


def _knots(graph: Graph, group: list[_Member], base: Node) -> Knots | None:
    """Those of all members, as values of `base`."""
    each = [tested(graph, member.part, 1, signed=False) for member in group]
    if not all(each):
        return None
    members = [(member, own) for member, own in zip(group, each, strict=True) if own and own.number]

    def find(data: Data, zero: Array) -> Array:
        found = []
        for (part, below, _), own in members:
            inner = lambda r, top=part.base: Span(base, top).apply(r, data)
            offset, slope = jax.jvp(inner, (zero,), (zero + 1,))
            knots = (own.find(data, jnp.zeros_like(offset)) - offset) / jnp.where(slope, slope, 1)
            axes = [k + 1 for k in below[base]]
            found.append(jnp.moveaxis(knots, axes, range(-len(axes), 0)).reshape(-1, *zero.shape))
        return jnp.concatenate(found)

    count = sum(own.number * math.prod(member.part.base.shape) for member, own in members)
    data = tuple(v for member in group for v in member.part.data)
    return Knots(find, count // max(math.prod(base.shape), 1), data=data)


def _sum(graph: Graph, group: list[_Member], verdicts: Verdicts) -> tuple[Node, Node | None]:
    least = list(group[0].below)[-1].shape
    base = next(v for v in group[0].below if v.shape == least and all(v in m.below for m in group))
    top = next(v for v in group[0].above if all(v in m.above for m in group))
    knots = _knots(graph, group, base)
    if knots is None or not piecewise.are_few(knots, base):
        return top, None
    tops = {member.part.top for member in group}
    between = descendants(tops, ancestors([top]))
    others = {u for v in between - tops for u in v.inputs if u.players} - between

    def without(nodes: set[Node]) -> Node:
        new = {v: graph.call(lambda v=v: jnp.zeros(v.shape, v.dtype)) for v in nodes}
        for v in sorted(between - tops, key=lambda v: v.number):
            new[v] = graph.remake(v, *(new.get(u, u) for u in v.inputs))
        return new[top]

    steps = [v for member in group for v in member.part.steps]
    graph.source = next(v.source for v in steps if v in verdicts.unsettled)
    knots = knots._replace(wrong=not verdicts.left.keys().isdisjoint(steps))
    own = piecewise.split(graph, Span(base, without(others)), knots, verdicts.way(top))
    total = lambda own, rest, constant: own + (rest - constant)
    return top, graph.call(total, own, without(tops), without(tops | others))


def sums(graph: Graph, verdicts: Verdicts) -> dict[Node, Node | None]:
    """New spellings of such numbers."""
    return dict(_sum(graph, group, verdicts) for group in _groups(graph, verdicts))

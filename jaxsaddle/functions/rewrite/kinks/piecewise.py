"""A second reading, for functions of each entry that are given piece by piece.

Where the slope of φ jumps by Jₖ at the knots cₖ,

    φ(r) = ψ(r) + Σ Jₖ·max(r − cₖ, 0),

and ψ has a continuous slope. The tests in φ give the knots, and autodiff the jumps. A jump of the
wrong sign stays in ψ. That is an identity whatever the knots and jumps, so none can mislead.
"""

import collections
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...graph import Graph, Node
from . import entrywise
from .entrywise import Part, Step
from .kinds import Abs, Norm
from .knots import LINES, Knots, listed, slope_jumps, switches, tested, width
from .operations import is_affine, selected
from .pieces import kind_of, kink
from .spans import Span
from .verdicts import Verdicts
from .windows import PAIRS_UP_TO


def _table(node: Node) -> Part | None:
    """`jnp.interp`, with one table for all entries or, from `vmap`, one for each row."""
    if node.op != "_interp()" or node.inputs[0].shape != node.shape:
        return None
    lead = node.inputs[1].shape[:-1]
    step = Step(lambda *values: node.fn(*values)[0], node.inputs)
    return Part(node.inputs[0], {node: step}) if node.shape[: len(lead)] == lead else None


def split(graph: Graph, part: Part | Span, found: Knots, way: int) -> Node:
    """φ as ψ and hinges. A hinge at zero on a variable is written with `abs`, for exact zeros.

    A span is the sum of φ over the entries.
    """
    base, top, data = part.base, part.top, tuple(dict.fromkeys([*part.data, *found.data]))
    total = lambda v: jnp.sum(v, range(v.ndim - len(top.shape)))
    named = lambda values: dict(zip(data, values, strict=True))

    def measure(*values: Array) -> list[Array]:
        knots = found.find(named(values), jnp.zeros(base.shape, base.dtype))
        knots, jumps = slope_jumps(functools.partial(part.apply, data=named(values)), knots)
        return [knots, jnp.where(way * jumps > 0, way * jumps, 0)]

    def remainder(r: Array, knots: Array, jumps: Array, *values: Array) -> list[Array]:
        """On a knot both terms are taken just beyond it, so that they agree on the side."""
        beyond = knots + width(knots) - r
        near = (jumps > 0) & (jnp.abs(r - knots) < width(knots))
        r += jax.lax.stop_gradient(jnp.where(near, beyond, 0).max(0))
        return [part.apply(r, named(values)) - way * total(jumps * jnp.maximum(r - knots, 0))]

    def whole(rest: Array, r: Array, knots: Array, jumps: Array) -> Array:
        jumps, first = jnp.abs(jumps), int(found.zero and selected(base) is not None)
        hinges = [jumps[0] / 2 * (jnp.abs(r) + r)] if first else []
        if found.number > first:
            hinges.append(total(jumps[first:] * jnp.maximum(r - knots[first:], 0)))
        return functools.reduce(jnp.add if way > 0 else jnp.subtract, hinges, rest)

    shape = found.number, *base.shape
    knots, jumps = graph.derive(measure, data, [(shape, base.dtype)] * 2)
    inputs = base, knots, jumps, *data
    params = {"wrong": found.wrong, "name": "piecewise function"}
    rest = graph.add(Node("pieces", inputs, top.shape, top.dtype, remainder, params), key=top)
    return graph.call(whole, rest, base, knots, jumps)


def are_few(knots: Knots, base: Node) -> bool:
    return 0 < knots.number <= max(LINES, PAIRS_UP_TO // max(math.prod(base.shape), 1))


def nearest(part: Part) -> Part:
    """The part from its last affine node on, so that the knots hold as few data as may be."""
    straight = {part.base}
    for node, (_, inputs) in list(part.steps.items()):
        if is_affine(node) and all(v in straight for v in inputs if v.players):
            straight.add(node)
            part = part.since(node) or part
    return part


def hinges(graph: Graph, verdicts: Verdicts) -> dict[Node, Node]:
    """New spellings of the functions of each entry that hold a kink which is unsettled.

    A norm sees only their size, which may be convex where they are not, as in ‖x − clip(x)‖.
    """
    found = [part for part in entrywise.parts(graph, verdicts.order) if switches(part)]
    # Two functions of one base may have kinks that cancel.
    sharing = collections.Counter(part.base for part in found)
    norms = {v.inputs[0]: v for v in verdicts.left if kind_of(v) == Norm()}
    new = {}
    for part in [*found, *filter(None, map(_table, verdicts.left))]:
        left, top = [v for v in part.steps if v in verdicts.unsettled], part.top
        if not (left and top.is_real and top.dtype == part.base.dtype) or sharing[part.base] > 1:
            continue
        graph.source, way, is_table = left[0].source, verdicts.way(top), top.op == "_interp()"
        if top in norms and not is_table:
            size = kink(graph, Abs(), top, 0)
            part, way = Part(part.base, part.steps | {size: Step(jnp.abs, (top,))}), 1
        part = nearest(part)
        is_signed = verdicts.doubtful.isdisjoint(left)
        knots = listed(top) if is_table else tested(graph, part, way, is_signed)
        if knots and are_few(knots, top):
            pieces = split(graph, part, knots, way)
            if part.top is top:
                new[top] = pieces
            else:
                new[norms[top]] = graph.remake(norms[top], graph.call(jax.nn.relu, pieces))
    return new

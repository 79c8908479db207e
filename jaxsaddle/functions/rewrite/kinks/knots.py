"""Finding the knots of a function φ of each entry, and the jumps of its slope there."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...graph import Graph, Node
from . import entrywise
from .entrywise import Part, Step
from .kinds import Abs
from .operations import is_affine
from .pieces import kind_of
from .verdicts import COMPARISONS

# A test may have this many straight pieces.
LINES = 32
# A knot is known to this many roundings, and a jump counts from this many times its noise.
ULPS, CLEAR = 8, 8
# Random values of the data show which knots can ever be kinks.
DRAWS = 64

Data = Mapping[Node, Any]


class _CurvedError(Exception):
    """A test is not piecewise affine in the base."""


def _lines(part: Part, node: Node, data: Data, zero: Array) -> list[tuple[Array, Array]]:
    """The values at zero and the slopes of some lines, among them all the pieces of the node."""
    if node is part.base or not node.players:
        return [(zero, zero + 1) if node.players else (zero + data[node], zero)]
    function, inputs = part.steps[node]
    each = [_lines(part, v, data, zero) for v in inputs[node.op == "select_n" :]]
    if isinstance(kind_of(node), Abs):
        found = each[0] + [(-value, -slope) for value, slope in each[0]]
    elif node.op == "select_n" or function is jnp.maximum:
        found = [line for lines in each for line in lines]
    elif is_affine(node) and all(v.dtype == zero.dtype for v in (node, *inputs)):
        choices = (tuple(zip(*lines, strict=True)) for lines in itertools.product(*each))
        found = [jax.jvp(function, values, slopes) for values, slopes in choices]
    else:
        raise _CurvedError
    if len(found) > LINES:
        raise _CurvedError
    return found


def switches(part: Part) -> list[tuple[Node, ...]]:
    """Pairs of nodes, or single ones beside zero, at whose crossings φ changes its piece."""
    return [
        inputs
        for node, (function, inputs) in part.steps.items()
        if node.op in (*COMPARISONS, "sign") or function is jnp.maximum or kind_of(node) == Abs()
        if inputs[0].is_real
    ]


def _crossings(part: Part, data: Data, zero: Array) -> Array:
    found = []
    for sides in switches(part):
        first, second = [*(_lines(part, v, data, zero) for v in sides), [(zero, zero)]][:2]
        for (a, p), (b, q) in itertools.product(first, second):
            found.append(jnp.where(p == q, 0, (b - a) / jnp.where(p == q, 1, p - q)))
    return jnp.stack(found)


def width(knots: Array) -> Array:
    limits = jnp.finfo(knots.dtype)
    return jax.lax.stop_gradient(ULPS * limits.eps * jnp.abs(knots).max(0) + limits.tiny**0.5)


def slope_jumps(function: Callable[[Array], Array], knots: Array) -> tuple[Array, Array]:
    """Finite knots, and the jump at each. It is zero if it is noise, or the knot came before.

    The function is one of each entry, or the sum of such.
    """
    knots = jnp.where(jnp.isfinite(knots), knots, 0)
    apart = width(knots)
    each = lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]
    is_sum = jax.eval_shape(function, knots[0]).shape != knots.shape[1:]
    slope = jax.vmap(jax.grad(function) if is_sum else each)
    sides = jax.vmap(lambda k: slope(knots + k * apart))(jnp.array([-2, -1, 1, 2], knots.dtype))
    before, jumps, after = jnp.diff(sides, axis=0)
    noise = jnp.abs(before) + jnp.abs(after) + jnp.finfo(knots.dtype).eps * jnp.abs(sides).sum(0)
    order = jnp.argsort(knots, 0)
    new = jnp.diff(jnp.take_along_axis(knots, order, 0), axis=0, prepend=-jnp.inf) > apart / 2
    new = jnp.take_along_axis(new, jnp.argsort(order, 0), 0)
    return knots, jnp.where(new & (jnp.abs(jumps) > CLEAR * noise), jumps, 0)


class Knots(NamedTuple):
    """Where φ may change its piece."""

    find: Callable[[Data, Array], Array]  # from the data and zeros like the base
    number: int
    zero: bool = False  # the first is zero, whatever the data
    wrong: bool = True  # φ is likely to have a gap, or a jump of the wrong sign
    data: tuple[Node, ...] = ()  # what `find` reads beyond the data of φ


def _drawn(graph: Graph, nodes: list[Node], leaves: dict[Node, np.ndarray]) -> Callable:
    """A function from one entry of each of the `leaves`, which it fills, to one of each node."""
    steps: dict[Node, Step] = {}

    def visit(node: Node, depth: int) -> None:
        own = entrywise.step(graph, node) if depth else None
        own = Step(lambda v: v, node.inputs) if node.op == "broadcast_in_dim" else own
        if node.literal is not None:
            own = Step(lambda: jnp.asarray(node.literal, node.dtype), ())
        if own is None:
            draws = np.random.default_rng(len(leaves)).uniform(0, 2, DRAWS)
            leaves.setdefault(node, (draws if node.is_real else draws > 1).astype(node.dtype))
        elif node not in steps:
            for v in own.inputs:
                visit(v, depth - 1)
            steps[node] = own

    def data(entries: list[Array]) -> Data:
        values = dict(zip(leaves, entries, strict=True))
        for node, (function, inputs) in steps.items():
            values[node] = function(*(values[v] for v in inputs))
        return values

    for node in nodes:
        visit(node, entrywise.LONGEST)
    return data


def tested(graph: Graph, part: Part, way: int, signed: bool = True) -> Knots | None:
    """The crossings at which the slope jumps for some data; this `way`, if they are `signed`."""
    leaves: dict[Node, np.ndarray] = {}
    drawn = _drawn(graph, part.data, leaves)
    is_guard = not any(v.op in COMPARISONS for v in part.steps)
    is_guard &= not signed or any(step.function is jnp.maximum for step in part.steps.values())

    def trial(entries: list[Array], zero: Array) -> tuple[Array, Array, Array]:
        data = drawn(entries)
        if is_guard:
            _lines(part, part.top, data, zero)  # Maxima in curves are guards, or they cancel.
        function = functools.partial(part.apply, data=data)
        knots, jumps = slope_jumps(function, _crossings(part, data, zero))
        gap = jax.vmap(lambda c: function(c + width(knots)) - function(c - width(knots)))(knots)
        return knots, jumps, (way * jumps < 0) | (jnp.abs(gap) > jnp.finfo(gap.dtype).eps ** 0.5)

    arguments = list(leaves.values()), np.zeros(DRAWS, part.base.dtype)
    try:
        traced = jax.jit(jax.vmap(trial)).trace(*arguments)
    except _CurvedError:
        return None
    knots, jumps, wrong = map(np.asarray, traced.lower().compile()(*arguments))
    counts = way * jumps > 0 if signed else jumps != 0
    kept = sorted(np.flatnonzero(counts.any(0)), key=lambda k: knots[:, k].any())
    find = lambda data, zero: _crossings(part, data, zero)[np.array(kept)]
    at_zero = bool(kept) and not knots[:, kept[0]].any()
    return Knots(find, len(kept), at_zero, bool(wrong.any(1).all()))


def listed(table: Node) -> Knots:
    """Those of the table of a `jnp.interp`."""

    def find(data: Data, zero: Array) -> Array:
        own = jnp.moveaxis(data[table.inputs[1]], -1, 0).astype(zero.dtype)
        return zero + jnp.expand_dims(own, range(own.ndim, zero.ndim + 1))

    return Knots(find, table.inputs[1].shape[-1])

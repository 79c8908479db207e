"""Rules for maxima over parts of an array: its beginnings, its windows and its segments."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view

from ...graph import Graph, Node
from .kinds import RunningMax
from .pieces import kink, least_value, signed

# The results times the entries that each is chosen from may be this many.
PAIRS_UP_TO = 2**18


def running(graph: Graph, node: Node) -> Node | None:
    """`cummax` and `cummin`."""
    (v,), axis, sign = node.inputs, node.params["axis"], 1 if node.op == "cummax" else -1
    if not node.is_real:
        return None
    way = -1 if node.params["reverse"] else 1
    u = graph.call(lambda v: jnp.moveaxis(v, axis, -1)[..., ::way], signed(graph, sign, v))
    t = kink(graph, RunningMax(), u, least_value(graph, v, sign))
    return signed(graph, sign, graph.call(lambda t: jnp.moveaxis(t[..., ::way], -1, axis), t))


def accumulated(graph: Graph, node: Node) -> Node | None:
    """`maximum.accumulate` and `minimum.accumulate`, known by the programs that they make."""
    v, written = node.inputs[0], str(node.params["jaxpr"])
    pairs = (jnp.maximum, jax.lax.cummax), (jnp.minimum, jax.lax.cummin)
    for (ufunc, same), axis in itertools.product(pairs, range(len(v.shape))):
        trace = jax.make_jaxpr(functools.partial(ufunc.accumulate, axis=axis))
        calls = trace(jax.ShapeDtypeStruct(v.shape, v.dtype)).eqns
        if [str(call.params.get("jaxpr")) for call in calls] == [written]:
            return graph.call(functools.partial(same, axis=axis), v)
    return None


def pooled(graph: Graph, node: Node) -> Node | None:
    """The largest or least of each window, as in max pooling."""
    (v,), layout = node.inputs, node.params
    window, gaps = layout["window_dimensions"], layout["window_dilation"]
    is_plain = max(layout["base_dilation"], default=0) == 1 and np.min(layout["padding"]) >= 0
    if not (node.is_real and is_plain and 0 < math.prod(node.shape + window) <= PAIRS_UP_TO):
        return None
    numbers = np.arange(math.prod(v.shape), dtype=np.int32).reshape(v.shape)
    spans = [(size - 1) * gap + 1 for size, gap in zip(window, gaps, strict=True)]
    views = sliding_window_view(np.pad(numbers, layout["padding"], constant_values=-1), spans)
    every = tuple(slice(None, None, k) for k in (*layout["window_strides"], *gaps))
    members = views[every].reshape(*node.shape, -1)
    # An entry of the window stands in for its padding.
    members = np.where(members < 0, members.max(-1, keepdims=True), members)
    if members.min() < 0:
        return None
    reduce = jnp.max if node.op == "reduce_window_max" else jnp.min
    return graph.call(lambda v: reduce(v.ravel()[members], -1), v)


def segments(graph: Graph, node: Node) -> Node | None:
    """`segment_max` and `segment_min`, as a masked maximum for each segment."""
    (first, indices, updates), sign = node.inputs, 1 if node.op == "scatter-max" else -1
    count = math.prod(node.shape)
    if not node.is_real or indices.players or count * math.prod(updates.shape) > PAIRS_UP_TO:
        return None

    def each(first: Array, indices: Array, updates: Array) -> Array:
        """The transpose of adding the updates up tells each the number of its segment."""
        numbers = jnp.arange(1, count + 1, dtype=jnp.float32)
        layout, mode = node.params["dimension_numbers"], node.params["mode"]
        add = lambda u: jax.lax.scatter_add(
            jnp.zeros(node.shape, u.dtype), indices, u, layout, mode=mode
        )
        (own,) = jax.vjp(add, jnp.zeros(updates.shape, numbers.dtype))[1](
            numbers.reshape(node.shape)
        )
        rows = jnp.where(own.ravel() == numbers[:, None], updates.ravel(), -jnp.inf)
        return jnp.maximum(rows.max(-1).reshape(node.shape), first)

    parts = signed(graph, sign, first), indices, signed(graph, sign, updates)
    return signed(graph, sign, graph.call(each, *parts))

"""The rule for an array that is read at the indices which sort it."""

import math

import jax
import jax.numpy as jnp

from ...graph import Graph, Node
from .pieces import signed

_INDEX_MOVES = "broadcast_in_dim", "convert_element_type", "slice", "rev", "squeeze"


def looked_up(graph: Graph, node: Node) -> Node | None:
    """v[argmax(v)], and v at some of the indices that sort it, for a vector v."""
    v, index, steps = node.inputs[0], node.inputs[-1], []
    if len(v.shape) != 1 or math.prod(node.shape) != math.prod(index.shape):
        return None
    while index.op in _INDEX_MOVES or (index.op == "select_n" and _wraps(index)):
        steps += [index] if index.op in ("slice", "rev") else []
        index = index.inputs[index.op == "select_n"]
    key = index.inputs[0] if index.inputs else index
    sign = 1 if key is v else -1 if key.op == "neg" and key.inputs[0] is v else 0
    if sign and index.op in ("argmax", "argmin") and not steps:
        result = graph.call(jnp.max if index.op == "argmax" else jnp.min, key)
    elif sign and index.op == "top_k":
        result = graph.call(lambda u: jax.lax.top_k(u, index.params["k"])[0], key)
    elif sign and index.op == "sort" and index.index and index.inputs[index.index].op == "iota":
        result = graph.call(jnp.sort, key)
    else:
        return None
    if any(len(step.inputs[0].shape) != 1 for step in steps):
        return None
    for step in reversed(steps):
        result = graph.remake(step, result, dtype=result.dtype)
    return graph.call(lambda u: u.reshape(node.shape), signed(graph, sign, result))


def _wraps(node: Node) -> bool:
    """Whether it is where(i < 0, i + n, i), which leaves a true index as it is."""
    test, index = node.inputs[:2]
    return test.op == "lt" and test.inputs[0] is index and test.inputs[1].literal == 0

"""Which operations of a graph can run as one."""

import collections
import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from ..._backend.jaxprs import Program
from ..graph import Graph, Node, ancestors
from .memory import ADDRESSED, fits, is_move

# A batch has at least this many members. Each has at most so many entries, and so many of data.
LEAST_MEMBERS, SMALL, SMALL_DATA = 4, 2**10, 2**13
# In a batch, data without a derivative gets a zero one, which these could turn into NaN.
_STEEP = frozenset(["sqrt", "rsqrt", "log", "log1p", "pow", "div", "integer_pow"])
_JAX = str(Path(jax.__file__).parent)


def with_totals(graph: Graph, outputs: list[Node]) -> list[Node]:
    """The outputs with each long chain of additions made the sum of one stack."""
    order, calls = ancestors(outputs), dict[int, Any]()
    uses = collections.Counter([*outputs, *(v for node in order for v in node.inputs)])
    new, terms = dict[Node, Node](), dict[Node, list[Node]]()

    def made(node: Node) -> Node:
        if node in terms:
            new[node] = _total(graph, node, terms.pop(node))
        return new[node]

    for node in order:
        if node.op in ("add", "add_any") and node.is_real and fits(node, SMALL):
            links = {v for v in node.inputs if v in terms and (uses[v], v.shape) == (1, node.shape)}
            terms[node] = [
                u for v in node.inputs for u in (terms.pop(v) if v in links else [made(v)])
            ]
        elif (inputs := tuple(map(made, node.inputs))) == node.inputs:
            new[node] = node
        else:  # The results of one call keep one function, which is called once.
            fn = calls.setdefault(id(node.fn), functools.partial(node.fn))
            new[node] = graph.add(node, inputs=inputs, fn=fn)
    return list(map(made, outputs))


def _total(graph: Graph, like: Node, terms: list[Node]) -> Node:
    alike = tuple(v for v in terms if v.shape == like.shape)
    shape = len(alike), *like.shape
    stack = Node("stack", alike, shape, like.dtype, lambda *v: [jnp.stack(v)], {"axis": 0})
    if len(alike) >= LEAST_MEMBERS and fits(stack, ADDRESSED):
        total = graph.call(lambda v: v.sum(0, v.dtype), graph.add(stack))
        terms = [total, *(v for v in terms if v.shape != like.shape)]
    return graph.call(lambda *v: functools.reduce(jax.lax.add, v), *terms)


def _kind(node: Node) -> Any:
    """What the members of a batch have in common. A node that stays alone is its own kind."""
    params: Any = tuple(node.params.items())
    if bodies := list(jaxprs_in_params(node.params)):  # Other derivative rules cannot be compared.
        origin = bodies[0].debug_info.func_filename or ""
        if node.op != "custom_jvp_call" or not origin.startswith(_JAX):
            return node
        params = node.called, Program(bodies[0])
    if not fits(node, SMALL) or "callback" in node.op or (node.op in _STEEP and not node.players):
        return node
    try:
        hash(params)
    except TypeError:
        return node
    may_differ = lambda v: fits(v, SMALL if v.players else SMALL_DATA)
    inputs = tuple((v.shape, v.dtype, v.players) if may_differ(v) else v for v in node.inputs)
    return node.op, node.index, params, inputs


def batches(order: list[Node]) -> list[list[Node]]:
    """In an order in which they can run: each node as early as it can, or each as late."""
    kinds = {v: _kind(v) for v in order if v.inputs and not is_move(v)}
    early, late = dict[Node, int](), dict.fromkeys(order, 0)
    for v in order:
        early[v] = max((early[u] for u in v.inputs), default=0) + (v in kinds)
    for v in reversed(order):
        late.update({u: min(late[u], late[v] - (v in kinds)) for u in v.inputs})

    def by(level: dict[Node, int]) -> list[list[Node]]:
        found = collections.defaultdict(list)
        for v in sorted(kinds, key=level.__getitem__):
            found[level[v], kinds[v]].append(v)
        split = lambda nodes: [nodes] if len(nodes) >= LEAST_MEMBERS else [[v] for v in nodes]
        return [batch for nodes in found.values() for batch in split(nodes)]

    return min(by(early), by(late), key=len)

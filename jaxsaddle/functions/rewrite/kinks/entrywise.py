"""Parts of the graph that apply one function to each entry of one array, their base."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from ...graph import Graph, Node
from .kinds import Abs, Power
from .pieces import kind_of

_PRIMITIVES = frozenset(
    """abs add and atan2 clamp convert_element_type copy cosh div eq erf erfc exp exp2 expm1 ge gt
    integer_pow le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sinh sqrt
    square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
# A part of more nodes than this is cut in two.
LONGEST = 200


class Step(NamedTuple):
    """A node as a function of these inputs, which takes arrays of any one shape."""

    function: Callable
    inputs: tuple[Node, ...]


def rows(node: Node) -> list[Node] | None:
    """The arrays that a node stacks along its first axis."""
    if node.op == "stack" and node.params["axis"] == 0:
        return list(node.inputs)
    if node.op == "concatenate" and node.params["dimension"] == 0:
        found = [rows(v) for v in node.inputs]
        return [row for part in found for row in part or ()] if all(found) else None
    if node.op == "broadcast_in_dim" and node.shape[:1] == (1,):
        return list(node.inputs) if node.inputs[0].shape in ((), node.shape[1:]) else None
    return None


def _chosen(node: Node) -> Step | None:
    """The index of `jnp.select`, which is the first true test, or of `piecewise`, the last."""
    tests, is_last = node.inputs[0], node.inputs[0].op == "cumsum"
    if is_last and (tests.params["axis"] or tests.params["reverse"]):
        return None
    while tests.op in ("cumsum", "convert_element_type"):
        tests = tests.inputs[0]
    found = rows(tests) if tuple(node.params["axes"]) == (0,) and tests.dtype == bool else None

    def index(*tests: Any) -> Any:
        stacked = jnp.stack(jnp.broadcast_arrays(*tests))
        return jnp.argmax(stacked.cumsum(0) if is_last else stacked, 0).astype(node.dtype)

    return Step(index, tuple(found)) if found else None


def step(graph: Graph, node: Node) -> Step | None:
    """`None` unless each entry of the node is made of the same entry of other nodes."""
    kind, op = kind_of(node), node.params.get("was", node.op)
    if ("sides", node) in graph.notes:
        return Step(jnp.maximum, graph.notes["sides", node])
    if isinstance(kind, Abs | Power):
        return Step(kind.value, node.inputs)
    if op == "logaddexp()":
        return Step(jnp.logaddexp, node.inputs)
    if op in _PRIMITIVES:
        return Step(lambda *values: node.fn(*values)[0], node.inputs)
    return _chosen(node) if op == "argmax" else None


class Part(NamedTuple):
    """The steps from `base` to a node, which is the last of them."""

    base: Node
    steps: dict[Node, Step]

    @property
    def top(self) -> Node:
        return next(reversed(self.steps))

    @property
    def data(self) -> list[Node]:
        found = (v for _, inputs in self.steps.values() for v in inputs if not v.players)
        return list(dict.fromkeys(found))

    def apply(self, entries: Any, data: Mapping[Node, Any]) -> Any:
        values = {**data, self.base: entries}
        for node, (function, inputs) in self.steps.items():
            values[node] = function(*(values[v] for v in inputs))
        return values[self.top]

    def since(self, base: Node) -> "Part | None":
        """The steps from one of them on, if every way from the old base passes through it."""
        needed = {self.top}
        for node, (_, inputs) in reversed(self.steps.items()):
            needed.update(inputs if node in needed and node is not base else ())
        steps = {v: s for v, s in self.steps.items() if v in needed and v is not base}
        return Part(base, steps) if self.base not in needed and steps else None


def parts(graph: Graph, order: list[Node]) -> Iterator[Part]:
    """The longest parts of the graph whose nodes are in this `order`."""
    known: dict[Node, Part] = {}

    def part(node: Node) -> Part:
        if node not in known:
            own, known[node] = step(graph, node), Part(node, {})
            before = [part(v) for v in own.inputs if v.players] if own else []
            if own and len({p.base for p in before}) == 1 and before[0].base.shape == node.shape:
                steps = {v: s for p in before for v, s in p.steps.items()} | {node: own}
                known[node] = Part(before[0].base, steps) if len(steps) < LONGEST else known[node]
        return known[node]

    found = {node: part(node) for node in order if node.players}
    reached = {order[-1]}
    for node in reversed(found):
        if node in reached:
            reached.update([found[node].base] if found[node].steps else node.inputs)
            if found[node].steps:
                yield found[node]

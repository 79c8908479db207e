"""L as one flat graph of primitives, in which equal computations are one node."""

import dataclasses
import functools
import itertools
import sysconfig
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

# Calls that only wrap their body, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(str(Path(file).parent) for file in (jax.__file__, Path(__file__).parent)),
    "<frozen",
)
_numbers = itertools.count()


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One array. `fn` maps the values of `inputs` to a list, of which this is entry `index`."""

    op: str
    inputs: tuple["Node", ...]
    shape: tuple[int, ...]
    dtype: Any
    fn: Any = None
    params: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    index: int = 0
    players: frozenset[str] = frozenset()  # which of "x" and "y" it depends on
    literal: float | None = None  # the value of every entry, if that is written in the code
    source: str = ""  # the user's file and line
    number: int = dataclasses.field(default_factory=lambda: next(_numbers))

    @property
    def is_real(self) -> bool:
        return jax.dtypes.issubdtype(self.dtype, np.floating)

    @property
    def called(self) -> str:
        """The name of the function, if the node calls one that has a derivative of its own."""
        body = self.params.get("call_jaxpr")
        return getattr(body, "jaxpr", body).debug_info.func_name if body else ""


def ancestors(nodes: Iterable[Node], known: Any = ()) -> list[Node]:
    """The nodes and all that they are computed from, inputs first, stopping at those `known`."""
    found: set[Node] = set()
    stack = list(nodes)
    while stack:
        node = stack.pop()
        if node not in found and node not in known:
            found.add(node)
            stack.extend(node.inputs)
    return sorted(found, key=lambda node: node.number)


def descendants(nodes: Iterable[Node], order: Iterable[Node]) -> set[Node]:
    """The nodes and those of `order`, which has inputs first, that are computed from them."""
    found = set(nodes)
    for node in order:
        if not found.isdisjoint(node.inputs):
            found.add(node)
    return found


def evaluate(
    nodes: Sequence[Node], values: dict[Node, Any], instead: Mapping[Node, Callable] | None = None
) -> list:
    """The values of `nodes`. `values` is filled in; `instead` replaces some functions or inputs."""
    calls: dict[int, list] = {}
    values.update(
        {node: function() for node, function in (instead or {}).items() if not node.inputs}
    )
    for node in ancestors(nodes, values):
        arguments = [values[v] for v in node.inputs]
        if instead and node in instead:
            values[node] = instead[node](*arguments)
            continue
        if id(node.fn) not in calls:
            calls[id(node.fn)] = node.fn(*arguments)
        values[node] = calls[id(node.fn)][node.index]
    return [values[node] for node in nodes]


def is_library(filename: str | None) -> bool:
    return filename is None or filename.startswith(_LIBRARIES)


def _line(eqn: Any) -> str:
    frames = eqn.source_info.traceback.frames if eqn.source_info.traceback else ()
    frame = next((frame for frame in frames if not is_library(frame.file_name)), None)
    return "" if frame is None else f"{frame.file_name}:{frame.line_num}"


def _bind(eqn: Any, *arguments: Any) -> list:
    with source_info_util.user_context(eqn.source_info.traceback), eqn.ctx.manager:
        result = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


class Graph:
    """Builds nodes. A node that depends on a player is first shown to the rule for its `op`.

    A rule takes the graph and the node, and returns a node of equal value or `None`. The rule for
    a named function, such as "relu", stands in the same table and is tried before its body.
    """

    def __init__(self, rules: Mapping[str, Callable]):
        self.rules, self.source = rules, ""
        self._caller: Any = None  # the `source_info` of the equation that is being added
        self.notes: dict[Any, Any] = {}  # for rules to remember things by
        self._made: dict[Any, Node] = {}

    def input(self, aval: Any, *players: str) -> Node:
        return Node("input", (), aval.shape, aval.dtype, players=frozenset(players))

    def constant(self, value: Any, aval: Any = None) -> Node:
        aval = aval or jax.typeof(value)
        node = Node("constant", (), aval.shape, aval.dtype, lambda: [value])
        if aval.shape or isinstance(value, jax.Array) or np.dtype(aval.dtype).kind not in "biuf":
            return node
        node.literal = float(value)
        return self._made.setdefault((aval.dtype, repr(node.literal)), node)

    def add(self, like: Node, key: Any = None, **changes: Any) -> Node:
        """A node like `like`, or the one already made for this `key` and these inputs."""
        node = dataclasses.replace(like, **changes, number=next(_numbers), source=self.source)
        node.players = frozenset().union(*(v.players for v in node.inputs))
        if node.op in ("broadcast_in_dim", "convert_element_type", "stage") and node.is_real:
            node.literal = node.inputs[0].literal
        if node.op == "neg" and node.inputs[0].literal is not None:
            node.literal = -node.inputs[0].literal
        key = node.op, node.inputs, node.index, key or tuple(node.params.items())
        try:
            hash(key)
        except TypeError:
            key = node
        if key not in self._made:
            self._made[key] = node
            rule = self.rules.get(node.op) if node.players else None
            self._made[key] = (rule and rule(self, node)) or node
        return self._made[key]

    def remake(self, node: Node, *inputs: Node, **changes: Any) -> Node:
        """`node` with other inputs."""
        return self.add(node, inputs=inputs, fn=functools.partial(node.fn), **changes)

    def substitute(self, output: Node, replace: Callable[[Node], Node | None]) -> Node:
        """`output` made again, with each node that `replace` knows better exchanged."""
        new: dict[Node, Node] = {}
        for node in ancestors([output]):
            self.source, inputs = node.source, tuple(new[v] for v in node.inputs)
            made = node if inputs == node.inputs else self.remake(node, *inputs)
            new[node] = replace(made) or made
        return new[output]

    def call(self, function: Callable, *inputs: Node, lines: bool = False) -> Any:
        """The node, or list of nodes, that a JAX function makes of `inputs`."""
        types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in inputs]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
        outputs = self.inline(closed, inputs, lines)
        return outputs if isinstance(shapes, list) else outputs[0]

    def derive(self, function: Callable, data: Sequence[Node], types: list[tuple]) -> list[Node]:
        """The results of a function of data, which a solve computes once and not at every step."""
        return [
            self.add(Node("derived", tuple(data), shape, dtype, function, index=k), key=function)
            for k, (shape, dtype) in enumerate(types)
        ]

    def fit(self, node: Node, like: Node) -> Node:
        """`node` with the shape and dtype of `like`."""
        if (node.shape, node.dtype) == (like.shape, like.dtype):
            return node
        return self.call(lambda v: jax.numpy.broadcast_to(v, like.shape).astype(like.dtype), node)

    def inline(self, closed: Any, inputs: Sequence[Node], lines: bool = True) -> list[Node]:
        """Add the equations of a jaxpr. Without `lines` they count as written at the call."""
        jaxpr, outer, caller = getattr(closed, "jaxpr", closed), self.source, self._caller
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = map(self.constant, getattr(closed, "consts", ()))
        nodes.update(zip(jaxpr.constvars, constants, strict=True))
        read = lambda v: self.constant(v.val, v.aval) if isinstance(v, Literal) else nodes[v]
        for eqn in jaxpr.eqns:
            eqn = eqn if lines or caller is None else eqn.replace(source_info=caller)
            self.source, self._caller = (lines and _line(eqn)) or outer, eqn.source_info
            outputs = self._equation(eqn, tuple(map(read, eqn.invars)))
            nodes.update(zip(eqn.outvars, outputs, strict=True))
        self.source, self._caller = outer, caller
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: Any, inputs: tuple[Node, ...]) -> list[Node]:
        op, fn = eqn.primitive.name, functools.partial(_bind, eqn)
        body = eqn.params.get(CALLS.get(op, "call_jaxpr"))
        origin = getattr(body, "jaxpr", body).debug_info if body is not None else None
        own = origin is not None and not is_library(origin.func_filename)
        name = eqn.params.get("name") or getattr(origin, "func_name", "")
        if origin is not None and f"{name}()" in self.rules and not own and len(eqn.outvars) == 1:
            op = f"{name}()"
        elif op in CALLS:
            return self.inline(body, inputs, lines=own)
        types = [
            (getattr(v.aval, "shape", ()), getattr(v.aval, "dtype", bool)) for v in eqn.outvars
        ]
        nodes = (Node(op, inputs, *t, fn, eqn.params, index) for index, t in enumerate(types))
        return list(map(self.add, nodes))

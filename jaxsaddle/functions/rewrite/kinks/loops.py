"""The rule for `scan`, and so for `fori_loop` and `lax.map`: bring the kinks out of its body."""

import functools
from collections.abc import Callable, Container, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from ...._backend.jaxprs import scan_counts
from ...graph import Graph, Node, ancestors, evaluate, is_library
from .polynomials import expand

KINKED = {
    "abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k", "sqrt", "eigh",
    "svd", "gt", "ge", "lt", "le", "sign", "cummax", "cummin", "reduce_window_max",
    "reduce_window_min", "scatter-max", "scatter-min",
}  # fmt: skip
# Code that cannot be seen, and may hold anything.
FOREIGN = frozenset(["pure_callback", "io_callback", "ffi_call", "pallas_call"])
# A loop whose state passes through a kink is written out, if it is no longer than this.
UNROLL_UP_TO = 128
_REDUCTIONS: dict[str, tuple[float, Any, Any]] = {
    "add": (0, jnp.add, jnp.sum),
    "max": (-jnp.inf, jnp.maximum, jnp.max),
    "min": (jnp.inf, jnp.minimum, jnp.min),
}


def _takes_floats(eqn: Any) -> bool:
    return jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.inexact)


def hidden_kink(op: str, params: Any) -> str | None:
    """The name of a primitive within this one that may be a kink."""
    if op in FOREIGN:
        return op
    for jaxpr in jaxprs_in_params(params):
        origin = jaxpr.debug_info
        if op == "custom_jvp_call" and is_library(origin.func_filename):
            return "relu" if "relu" in origin.func_name else None  # The others are smooth.
        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            if name in KINKED and _takes_floats(eqn):
                return name
            if found := hidden_kink(name, eqn.params):
                return found
    return None


def body_of(graph: Graph, node: Node) -> Node:
    """Look inside a function whose derivative rule only settles ties, or saves digits."""
    body = node.params.get("call_jaxpr") or node.params["jaxpr"]
    return graph.inline(body, node.inputs, lines=False)[0]


def retyped(graph: Graph, node: Node) -> Node | None:
    """A conversion or copy that changes nothing."""
    return node.inputs[0] if node.dtype == node.inputs[0].dtype else None


class _Loop:
    """A scan's body as a graph. A carry is a state, or a total that nothing else reads.

    A state is `running` if it follows Lindley's recursion s ← max(s + gain, floor), as a queue or a
    peak does. With S the sum of the gains so far, it is then S + cummax(floor − S).
    """

    def __init__(self, node: Node):
        self.closed, self.length = node.params["jaxpr"], node.params["length"]
        self.first, self.count = scan_counts(node.params)
        rules = {"convert_element_type": retyped, "relu()": body_of}
        self.reverse, self.graph = node.params["reverse"], Graph(rules)
        self.inputs = [self.graph.input(aval, "x") for aval in self.closed.in_avals]
        self.outputs = self.graph.inline(self.closed, self.inputs)
        self.carries = self.inputs[self.first : self.first + self.count]
        self.totals = {j: op for j in range(self.count) if (op := self._total(j))}
        self.states = [j for j in range(self.count) if j not in self.totals]
        is_long = self.length > UNROLL_UP_TO
        self.running = {j: sides for j in self.states if is_long and (sides := self._running(j))}

    def _reads(self, nodes: Iterable[Node]) -> list[int]:
        used = set(ancestors(nodes))
        return [k for k in self.states if self.carries[k] in used]

    def _needs(self, first: list[int], stop: Container[int] = ()) -> list[int]:
        """These states and all that they follow from, up to those at which to `stop`."""
        found = sorted({*first, *self._reads(self.outputs[k] for k in first if k not in stop)})
        return first if found == first else self._needs(found, stop)

    def _running(self, j: int) -> tuple[Node, Node] | None:
        """s + gain and the floor, or the ceiling of a minimum."""
        carry, new = self.carries[j], self.outputs[j]
        for own, other in (new.inputs, new.inputs[::-1]) if new.op in ("max", "min") else ():
            terms = dict(expand(self.graph, own))
            if terms.pop((carry,), 0) == 1 and carry.is_real:
                rest = self._reads([other, *(v for term in terms for v in term)])
                return None if j in self._needs(rest) else (own, other)
        return None

    def _total(self, j: int) -> str | None:
        carry, new = self.carries[j], self.outputs[j]
        if new.op in ("max", "min") and carry in new.inputs:
            op, rest = new.op, [v for v in new.inputs if v is not carry]
        else:
            terms = dict(expand(self.graph, new))
            if terms.pop((carry,), 0) != 1:
                return None
            op, rest = "add", [v for term in terms for v in term]
        others = [v for k, v in enumerate(self.outputs) if k != j]
        return op if carry.is_real and carry not in ancestors(rest + others) else None

    @property
    def has_kinked_state(self) -> bool:
        plain = (self.outputs[j] for j in self.states if j not in self.running)
        nodes = [v for v in ancestors(plain) if v.inputs]
        found = lambda v: (v.op in KINKED and v.inputs[0].is_real) or hidden_kink(v.op, v.params)
        return any(v.players and found(v) for v in nodes)

    def _split(self, arguments: tuple) -> tuple[tuple, list, tuple]:
        end = self.first + self.count
        return arguments[: self.first], list(arguments[self.first : end]), arguments[end:]

    def _round(self, nodes: list[Node], arguments: tuple) -> tuple[Callable, list]:
        """The nodes as a function of some states and of a slice of the arrays that come with it."""
        constants, _, xs = self._split(arguments)
        slices, used = self.inputs[self.first + self.count :], set(ancestors(nodes))
        read = [k for k, v in enumerate(slices) if v in used]

        def function(states: dict, sliced: list) -> list:
            values = dict(zip(self.inputs, constants, strict=False))
            values.update((self.carries[k], state) for k, state in states.items())
            values.update(zip((slices[k] for k in read), sliced, strict=True))
            return evaluate(nodes, values)

        return function, [xs[k] for k in read]

    def _course(self, j: int, arguments: tuple) -> tuple[jax.Array, jax.Array]:
        """State j at the end and before each round, by a scan of only what it needs."""
        if j in self.running:
            return self._running_course(j, arguments)
        needed, carries = self._needs([j], self.running), self._split(arguments)[1]
        given = {k: self._course(k, arguments)[1] for k in needed if k in self.running}
        first = {k: carries[k] for k in needed if k not in given}
        function, sliced = self._round([self.outputs[k] for k in first], arguments)

        def body(states: dict, now: tuple) -> tuple[dict, jax.Array]:
            return dict(zip(first, function(states | now[0], now[1]), strict=True)), states[j]

        last, course = jax.lax.scan(body, first, (given, sliced), self.length, self.reverse)
        return last[j], course

    def _running_course(self, j: int, arguments: tuple) -> tuple[jax.Array, jax.Array]:
        sides, first = list(self.running[j]), self._split(arguments)[1][j]
        given = {k: self._course(k, arguments)[1] for k in self._reads(sides) if k != j}
        function, sliced = self._round(sides, arguments)
        at_zero = lambda states, sliced: function(states | {j: jnp.zeros_like(first)}, sliced)
        found = jax.vmap(lambda *now: jnp.broadcast_arrays(*at_zero(*now)), axis_size=self.length)
        way = -1 if self.reverse else 1
        gains, floors = (v[::way] for v in found(given, sliced))
        if sides[0] is self.carries[j]:
            sums = jnp.zeros((self.length + 1, *first.shape), first.dtype)
        else:
            sums = jnp.concatenate([jnp.zeros_like(first)[None], jnp.cumsum(gains, 0)])
        extreme = jax.lax.cummax if self.outputs[j].op == "max" else jax.lax.cummin
        course = sums + extreme(jnp.concatenate([first[None], floors]) - sums, 0)
        return course[-1], course[:-1][::way]

    def batched(self, *arguments: jax.Array) -> list:
        """The states by scans without kinks, and then all rounds at once."""
        constants, carries, xs = self._split(arguments)
        courses = {j: self._course(j, arguments) for j in self.states}
        each = [
            courses[j][1] if j in courses else jnp.full_like(v, _REDUCTIONS[self.totals[j]][0])
            for j, v in enumerate(carries)
        ]
        axes = [0 if j in courses else None for j in range(self.count)] + [0] * len(xs)
        body = functools.partial(jax.core.eval_jaxpr, self.closed.jaxpr, self.closed.consts)
        rounds = jax.vmap(lambda *v: body(*constants, *v), tuple(axes), axis_size=self.length)
        results = list(rounds(*each, *xs))
        for j in self.states:
            results[j] = courses[j][0]
        for j, op in self.totals.items():
            _, combine, reduce = _REDUCTIONS[op]
            results[j] = combine(carries[j], reduce(results[j], 0))
        return results

    def unrolled(self, *arguments: jax.Array) -> list:
        constants, carries, xs = self._split(arguments)
        ys: list = [None] * self.length
        for i in range(self.length)[:: -1 if self.reverse else 1]:
            inputs = *constants, *carries, *(v[i] for v in xs)
            results = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *inputs)
            carries, ys[i] = results[: self.count], results[self.count :]
        return [*carries, *map(jnp.stack, zip(*ys, strict=True))]


def scan(graph: Graph, node: Node) -> Node | None:
    if node.fn not in graph.notes:
        graph.notes[node.fn] = None
        if node.params["length"] and hidden_kink(node.op, node.params):
            loop = _Loop(node)
            if not loop.has_kinked_state:
                graph.notes[node.fn] = graph.call(loop.batched, *node.inputs, lines=True)
            elif loop.length <= UNROLL_UP_TO:
                graph.notes[node.fn] = graph.call(loop.unrolled, *node.inputs, lines=True)
    return graph.notes[node.fn] and graph.notes[node.fn][node.index]

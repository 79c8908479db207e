"""Dividing the losses of a game into a potential and a rest.

A term that is paid alike by every player whose point it involves, such as a player's own cost, has
one gradient for them all. The sum of such terms is a potential (Monderer and Shapley, 1996). It is
part of an ordinary L, whose kinks can be rewritten. Only the rest needs an operator.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..._backend.jaxprs import Program
from ..._backend.kernel import stored
from ..._backend.precision import full_precision
from ..graph import Graph, Node, ancestors, evaluate
from .kinks.loops import KINKED, scan
from .kinks.norms import guarded_root
from .kinks.operations import is_affine
from .kinks.pieces import balanced
from .kinks.rules import RULES


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """Three programs with the inputs of that of the losses, its constants first."""

    sums: ClosedJaxpr  # the potential, and the sum of the players' rests
    field: ClosedJaxpr  # for each leaf of a player, the gradient of that player's rest
    values: ClosedJaxpr  # those to report, which can be differentiated on a kink


def _same_call(graph: Graph, node: Node) -> Node | None:
    """A function with a derivative of its own, such as `relu`, gets new parameters at each call."""
    if (body := node.params.get("call_jaxpr")) is None:
        return None
    form = Program(getattr(body, "jaxpr", body))
    return graph.notes.setdefault((node.op, node.inputs, form), node)


def _difference(graph: Graph, node: Node) -> Node | None:
    """b − a is −(a − b), so that two players may each write their distance from the other."""
    a, b = node.inputs
    if not (node.is_real and a.players and b.players and sorted(a.players) > sorted(b.players)):
        return None
    return graph.call(jnp.negative, graph.remake(node, b, a))


def _even(graph: Graph, node: Node) -> Node | None:
    """|−u| is |u|, and the like for squares."""
    is_even = node.params.get("y", 2) % 2 == 0 and len(set(node.inputs)) == 1
    if not (is_even and node.inputs[0].op == "neg"):
        return None
    return graph.remake(node, *(v.inputs[0] for v in node.inputs))


def _piece(graph: Graph, node: Node) -> Node | None:
    """A slice of a stack, such as that of all points, depends only on what it takes."""
    whole, taken = node.inputs[0], node.shape
    if whole.op not in ("stack", "concatenate") or any(np.ravel(node.params["strides"] or 1) != 1):
        return None
    axis = whole.params["axis" if whole.op == "stack" else "dimension"]
    lengths = [1 if whole.op == "stack" else v.shape[axis] for v in whole.inputs]
    starts = itertools.accumulate(lengths, initial=0)
    for v, start, length in zip(whole.inputs, starts, lengths, strict=False):
        shape = (*whole.shape[:axis], length, *whole.shape[axis + 1 :])
        if (node.params["start_indices"][axis], taken) == (start, shape):
            return graph.call(lambda v: v.reshape(taken), v)
    return None


def _affine_top(loss: Node) -> tuple[list[Node], list[Node]]:
    """The terms of which a loss is an affine function, and the nodes of that function."""
    terms, steps, reached = list[Node](), list[Node](), {loss}
    for node in reversed(ancestors([loss])):
        if node in reached and node.players:
            is_step = bool(node.inputs) and is_affine(node)
            (steps if is_step else terms).append(node)
            reached.update(node.inputs if is_step else ())
    return terms, steps[::-1]


def _share(graph: Graph, loss: Node, steps: list[Node], terms: Sequence[Node]) -> Node:
    """What the terms add to the loss, but for a constant. Equal shares are one node."""
    new = {v: v for v in terms}
    zeros = lambda v: graph.call(lambda: jnp.zeros(v.shape, v.dtype))
    for node in (v for v in steps if not new.keys().isdisjoint(v.inputs)):
        kept = [new[v] for v in node.inputs if v in new]
        if node.op in ("add", "sub") and len(kept) == 1:
            is_negated = node.op == "sub" and node.inputs[1] in new
            new[node] = graph.fit(graph.call(jnp.negative, *kept) if is_negated else kept[0], node)
        else:
            inputs = (new.get(v) or (zeros(v) if v.players else v) for v in node.inputs)
            new[node] = graph.remake(node, *inputs)
    return new[loss]


def _shares(graph: Graph, losses: dict[str, Node]) -> tuple[list[Node], dict[str, Node]]:
    """The parts of the potential, and each player's rest. What a player cannot move is dropped."""
    tops = {player: _affine_top(loss) for player, loss in losses.items()}
    share = lambda player, terms: _share(graph, losses[player], tops[player][1], terms)
    common, others = collections.defaultdict(list), collections.defaultdict(list)
    for player, (terms, _) in tops.items():
        for v in (v for v in terms if player in v.players):
            is_paid = all(v in tops[payer][0] for payer in v.players)
            if not is_paid or len({share(payer, [v]) for payer in v.players}) > 1:
                others[player].append(v)
            elif player == min(v.players):
                common[player].append(v)
    return [share(*pair) for pair in common.items()], {k: share(k, v) for k, v in others.items()}


def _merged(function: Callable, types: Sequence) -> ClosedJaxpr:
    """Its program with equal computations done once. Each loss may add up all the points."""
    graph = Graph({})
    inputs = [graph.input(t) for t in types]
    outputs = graph.inline(jax.make_jaxpr(function)(*types), inputs)
    return jax.make_jaxpr(functools.partial(_at, outputs, inputs))(*types)


def _at(outputs: Sequence[Node], inputs: Sequence[Node], *values: Any) -> list:
    return evaluate(outputs, dict(zip(inputs, values, strict=True)))


@functools.lru_cache(64)
def decomposed(
    program: Program, counts: tuple[int, ...], copies: tuple[int, ...], split: bool
) -> Decomposition:
    """The program gives a number, the values to report, and then the loss of each player.

    `counts` are the players' numbers of leaves, and `copies` has the first equal of each constant.
    Without `split` the potential is zero.
    """
    jaxpr, names = program.jaxpr, [str(i) for i in range(len(counts))]
    first, variables = len(jaxpr.constvars), [*jaxpr.constvars, *jaxpr.invars]
    owners = dict(enumerate(np.repeat(names, counts).tolist(), first))
    rules = dict.fromkeys((name for name in RULES if name.endswith("()")), _same_call)
    rules |= dict.fromkeys(["abs", "square", "integer_pow", "mul"], _even)
    rules |= {"slice": _piece, "sub": _difference, "scan": scan}
    graph, types = Graph(rules if split else {}), [v.aval for v in variables]
    inputs = [graph.input(t, *([owners[k]] if k in owners else [])) for k, t in enumerate(types)]
    run = lambda *values: jax.core.eval_jaxpr(jaxpr, [values[k] for k in copies], *values[first:])

    def sums(*values: Any) -> list:
        zero = jnp.zeros((), inputs[first].dtype)
        return [sum(_at(part, inputs, *values), zero) for part in (potential, [*rests.values()])]

    def field(*values: Any) -> list:
        known = dict(zip(inputs, values, strict=True))
        evaluate([*rests.values()], known)
        own = lambda player: {v: known[v] for v in inputs if player in v.players}
        return [g for player in names for g in _gradient(rests.get(player), own(player), known)]

    def reported(*values: Any) -> list:
        instead = {v: functools.partial(_on_kink, v) for v in _kinks(outputs)}
        return evaluate(outputs[1:2], dict(zip(inputs, values, strict=True)), instead)

    with full_precision():
        outputs = graph.inline(jax.make_jaxpr(run)(*types), inputs)
        losses = dict(zip(names, outputs[2:], strict=True))
        potential, rests = _shares(graph, losses) if split else ([], losses)
        trace = lambda function: jax.make_jaxpr(function)(*types)
        return Decomposition(trace(sums), _merged(field, types), trace(reported))


def _kinks(outputs: list[Node]) -> list[Node]:
    return [v for v in ancestors(outputs) if v.op in KINKED or v.op.endswith("()")]


def _on_kink(node: Node, *arguments: Any) -> Any:
    """Any one subgradient will do at an answer. XLA might round an argument anew for each use."""
    arguments = stored(arguments, 1)
    if node.op == "sqrt" and node.is_real:
        return guarded_root(0.5, *arguments)
    return node.fn(*arguments)[node.index]


def _gradient(rest: Node | None, own: dict[Node, Any], known: dict[Node, Any]) -> list:
    """That of a player's rest by its `own` leaves."""
    if rest is None or not own:
        return [jnp.zeros_like(v) for v in own.values()]
    player = next(iter(own)).players
    fixed = {node: value for node, value in known.items() if not player <= node.players}
    kinks = [v for v in _kinks([rest]) if v not in fixed]
    ties = {v: functools.partial(balanced, v) for v in kinks if len(kinks) > 1}
    value = lambda leaves: evaluate([rest], fixed | dict(zip(own, leaves, strict=True)), ties)[0]
    return jax.grad(value)([*own.values()])

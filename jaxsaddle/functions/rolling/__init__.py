"""Rolling up what a Python loop has written out, so that it is compiled once.

A solve holds dozens of copies of L and its derivatives, and XLA's time goes by their operations.
So like operations at one level of the graph become one under `vmap`. `schedule` finds those
batches, and `memory` gathers their operands.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..._backend.jaxprs import equations
from ..._backend.sharding import explicit_mesh, on_one_device
from ..._backend.staging import traced_once
from ..graph import Graph, Node, ancestors
from .memory import Memory
from .schedule import batches, with_totals

# A batch is taken to cost this many operations, and rolling has to save at least this many.
BATCH_COST, LEAST_SAVED = 3, 50
# The call that `stored` makes has to stay one.
_WHOLE = {"copy()": lambda graph, node: None}


def rolled(function: Callable, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, where the function is a pytree that holds all its arrays."""
    if explicit_mesh((function, arguments)) or not on_one_device((function, arguments)):
        return function(*arguments)
    return traced_once(_rolled, function, *arguments)


def _rolled(function: Callable, *arguments: PyTree) -> PyTree:
    data, static = eqx.partition(function, eqx.is_array)
    call = lambda data, *arguments: eqx.combine(data, static)(*arguments)
    closed, shapes = jax.make_jaxpr(call, return_shape=True)(data, *arguments)
    leaves, results = jax.tree.leaves((data, arguments)), None
    if not closed.effects and len(list(equations(closed.jaxpr))) > LEAST_SAVED:
        names: list[tuple] = [()] * len(jax.tree.leaves(data))
        names += [(str(k),) for k, v in enumerate(arguments) for _ in jax.tree.leaves(v)]
        with contextlib.suppress(NotImplementedError):  # A primitive has no rule for `vmap`.
            results = _in_batches(closed, names, leaves)
    results = results or jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_batches(closed: Any, names: list, leaves: list) -> list | None:
    """The results, unless batches save too little. Each leaf is named for its argument."""
    graph, memory, calls = Graph(_WHOLE), Memory(), dict[int, list]()
    inputs = [graph.input(v.aval, *own) for v, own in zip(closed.jaxpr.invars, names, strict=True)]
    outputs = graph.inline(closed, inputs)
    written = sum(bool(v.inputs) for v in ancestors(outputs))
    outputs = with_totals(graph, outputs)
    order, given = ancestors(outputs), dict(zip(inputs, leaves, strict=True))
    steps = batches(order)
    if written - BATCH_COST * len(steps) < LEAST_SAVED:
        return None

    def result(nodes: list[Node]) -> Any:
        first, columns = nodes[0], list(zip(*(v.inputs for v in nodes), strict=True))
        axes = tuple(0 if len(set(column)) > 1 else None for column in columns)
        pairs = zip(columns, axes, strict=True)
        operands = [memory.one(c[0]) if axis is None else memory.read(c) for c, axis in pairs]
        if len(nodes) > 1:
            return jax.vmap(first.fn, axes, axis_size=len(nodes))(*operands)[first.index]
        if id(first.fn) not in calls:
            calls[id(first.fn)] = first.fn(*operands)
        return calls[id(first.fn)][first.index]

    for nodes in [[v] for v in order if not v.inputs] + steps:
        memory.write(nodes, given[nodes[0]] if nodes[0] in given else result(nodes))
    return list(map(memory.one, outputs))

"""Second readings, which spell anew what the rules have left, and stand if they help."""

import functools
from collections.abc import Callable, Mapping

from ...graph import Graph, Node, ancestors, descendants
from . import ellipsoids, guards, norms, order, piecewise, ranks, separable
from .verdicts import Verdicts

# Each returns new spellings of some nodes.
Reading = Callable[[Graph, Verdicts], Mapping[Node, Node | None]]


def _judged(verdicts: Verdicts, replace: Callable[[Node], Node | None]) -> Verdicts:
    graph = verdicts.graph
    return Verdicts(graph, graph.substitute(verdicts.order[-1], replace), verdicts.domains)


def _helps(node: Node, before: Verdicts, after: Verdicts) -> bool:
    """Whether a new spelling brings kinks, and all of them are rewritten."""
    settled = before.lifted | before.smooth
    kinks = {v for v in ancestors([node], settled) if v.op == "kink"}
    return bool(kinks & after.lifted) and not kinks & (after.left.keys() | after.smooth)


def _tried(verdicts: Verdicts, reading: Reading) -> Verdicts:
    """No reading takes in a guard, which has to stay in sight."""
    new = {old: node for old, node in reading(verdicts.graph, verdicts).items() if node}
    hidden = descendants((v.node for v in guards.find(verdicts)), verdicts.order) if new else ()
    new = {old: node for old, node in new.items() if old not in hidden}
    while new:
        after = _judged(verdicts, new.get)
        kept = {old: node for old, node in new.items() if _helps(node, verdicts, after)}
        if len(kept) == len(new):
            return after
        new = kept
    return verdicts


def reread(verdicts: Verdicts, storable: bool) -> Verdicts:
    """The verdicts on the best spelling of L that is found.

    A smooth L gains no variables if it is `storable`, since its saved runs have their shapes.
    """
    verdicts = verdicts if storable else _tried(verdicts, norms.rounded)
    if any(v.op in ("sort", "top_k") for v in verdicts.left):
        stepped = _judged(verdicts, functools.partial(order.staircase, verdicts.graph))
        better = [
            v for v in (stepped, _tried(verdicts, ranks.sums)) if len(v.left) < len(verdicts.left)
        ]
        verdicts = min(better, key=lambda v: (len(v.left), len(v.lifted)), default=verdicts)
    for reading in separable.sums, piecewise.hinges, ellipsoids.norms:
        verdicts = _tried(verdicts, reading) if verdicts.unsettled else verdicts
    return verdicts

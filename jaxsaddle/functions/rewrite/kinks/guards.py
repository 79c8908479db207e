"""Guards that hide a steep edge, as that of u·log(where(u > 0, u, 1)) does.

On the edge and beyond it L is finite and flat, so a step that is projected there would stay, and
pass for the answer. Such an edge is fenced off as a pole is.
"""

from collections.abc import Iterable, Iterator

from ...graph import Graph, Node
from . import edges
from .operations import exponent, is_scaling
from .poles import Pole
from .ranges import Ranges
from .slivers import WIDEST, is_algebraic
from .verdicts import Verdicts


def _is_slight(node: Node) -> bool:
    return node.literal is not None and 0 <= node.literal <= WIDEST


def _threshold(test: Node, subject: Node) -> float | None:
    """The slight number, if any, with which the test compares the subject."""
    if test.op in ("gt", "ge", "lt", "le", "eq", "ne") and subject in test.inputs:
        return next((v.literal for v in test.inputs if _is_slight(v)), None)
    inner = test.inputs if test.op in ("and", "or", "not", "broadcast_in_dim") else ()
    return next((v for v in (_threshold(u, subject) for u in inner) if v is not None), None)


def _beneath(graph: Graph, node: Node) -> Iterator[Pole]:
    """The guards by which the node is kept from zero."""
    sides = graph.notes.get(("sides", node), node.inputs)
    varying = [v for v in sides if v.players and v.is_real]
    if len(varying) != 1:
        return
    (inner,), fixed = varying, [v for v in sides if not v.players]
    is_bound = ("sides", node) in graph.notes
    if is_bound and _is_slight(fixed[0]):
        yield Pole(node, inner, entrywise=True, guard=fixed[0].literal)
    elif node.op == "select_n" and (level := _threshold(sides[0], inner)) is not None:
        yield Pole(node, inner, entrywise=True, guard=level)
    elif is_bound or is_scaling(node) or (node.op == "add" and _is_slight(fixed[0])):
        yield from _beneath(graph, inner)


def _steep_in(node: Node) -> Iterable[Node]:
    """The inputs at whose zeros it may be steep. A kernel may hold anything, as `rel_entr` does."""
    if node.called:
        return node.inputs
    return edges.subjects(node) if (exponent(node) or 0) < 1 else ()


def find(verdicts: Verdicts) -> Iterator[Pole]:
    """Those that the sets do not keep L off. The numbers will tell which entries are steep."""
    graph, order, ranges = verdicts.graph, verdicts.seen, Ranges(verdicts.sure_range)
    subjects = (u for v in order if v.players and v.inputs and v.is_real for u in _steep_in(v))
    found = (pole for u in subjects for pole in _beneath(graph, u))
    for pole in {pole.subject: pole for pole in found}.values():
        u = pole.subject
        if len(u.players) == 1 and ranges(u).low < 0 and is_algebraic(u):
            yield pole

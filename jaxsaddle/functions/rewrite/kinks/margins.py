"""Finding where L or its gradient may be NaN or infinite, and what has to be positive there."""

from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from jax.extend.core import jaxprs_in_params

from ...._backend.jaxprs import equations
from ...graph import Node, ancestors, descendants
from . import edges, poles
from .poles import Pole
from .ranges import Ranges

# A margin that may come nearer to its level, as u + 1e-30 does, is as good as an edge.
CLEAR = 1e-9
# These, or their derivatives, are not finite at some finite arguments.
_PARTIAL = {
    "acos", "acosh", "asin", "atanh", "cbrt", "cholesky", "digamma", "div", "eig", "eigh",
    "erf_inv", "lgamma", "log", "log1p", "lu", "pow", "pure_callback", "qr", "rsqrt", "sqrt", "svd",
    "triangular_solve",
}  # fmt: skip


class Margin(NamedTuple):
    """The entries of the subject, or the eigenvalues of that matrix, end at this level."""

    subject: Node
    level: float = 0.0
    matrix: bool = False
    pole: bool = False  # L is finite again below the level.
    guard: Pole | None = None  # that hides the edge


class Hazards(NamedTuple):
    leaves: frozenset[Node]  # the variables by which L may be undefined
    margins: tuple[Margin, ...]  # those that can be computed everywhere


def _margins(node: Node) -> Iterator[Margin]:
    if poles.takes_matrix(node) or node.op == "cholesky":
        yield Margin(node.inputs[0], matrix=True, pole=node.op != "cholesky")
    elif node.is_real:
        yield from (Margin(v, edges.level(node)) for v in edges.subjects(node))
        yield from (Margin(v, pole=True) for v, _ in poles.subjects(node))


def _is_partial(node: Node) -> bool:
    """For a node without margins. The vectors of a repeated eigenvalue have no derivative."""
    if node.op in ("eigh", "svd"):
        return (node.index == 0) == (node.op == "eigh")
    if node.op in ("div", "triangular_solve"):
        return bool(node.inputs[node.op == "div"].players)
    if node.op in ("kink", "convex", "pow"):
        return node.op == "pow" and bool(node.inputs[1].players)
    inner = (eqn for jaxpr in jaxprs_in_params(node.params) for eqn in equations(jaxpr))
    return node.op in _PARTIAL or any(eqn.primitive.name in _PARTIAL for eqn in inner)


def find(
    order: list[Node], ranges: Ranges, guarded: Container[Node], hidden: Sequence[Pole]
) -> Hazards:
    """Those of the last node of `order`, so far as the `ranges` do not rule them out."""
    nodes, found = [], list[Margin]()
    for node in (v for v in order if v.players and v.inputs and v not in guarded):
        own = [v for v in _margins(node) if v.subject.players]
        near = [v for v in own if v.matrix or not ranges(v.subject).low > v.level + CLEAR]
        if near or (not own and _is_partial(node)):
            nodes.append(node)
            found += near
    unknown = descendants(nodes, order)
    nodes += [v.node for v in hidden]
    found += [Margin(v.subject, guard=v) for v in hidden]
    usable = lambda v: v.matrix or v.subject.is_real
    margins = (v for v in dict.fromkeys(found) if v.subject not in unknown and usable(v))
    leaves = (v for v in ancestors(nodes) if v.players and not v.inputs)
    return Hazards(frozenset(leaves), tuple(margins))

"""Finding the poles of L: where it is infinite, and beyond which its formula is finite again.

1/u, `slogdet` and their like are convex on one side only. Unlike `log` they do not give NaN on the
other, so nothing would tell a long step that it has left the domain.
"""

from collections.abc import Container, Iterator
from typing import NamedTuple

from ...graph import Node, ancestors, descendants
from .kinds import Abs
from .operations import (
    PRODUCTS,
    exponent,
    is_affine,
    is_regular,
    is_scaling,
    is_unshared,
    is_watched,
)
from .pieces import kind_of
from .ranges import Ranges


class Pole(NamedTuple):
    """The node has a pole where an entry of the subject is zero, or that matrix is singular."""

    node: Node
    subject: Node
    matrix: bool = False
    entrywise: bool = False  # the subject broadcasts to the node
    guard: float | None = None  # the threshold, if the node is a guard that hides an edge there
    veil: Node | None = None  # the zero that stands in L for the operator or the terms that hold it

    @property
    def is_odd(self) -> bool:
        """Whether the node turns its sign with the subject, so that only one side is convex."""
        divides = self.node.op == "div"
        is_scaled = _is_scaled(self.node.inputs[divides], [self.subject])
        return is_scaled and (divides or (exponent(self.node) or 0) % 2 == 1)

    @property
    def name(self) -> str:
        others = {"div": "division", "integer_pow": "power", "pow": "power", "lgamma": "gammaln"}
        if self.guard is not None:
            return "where" if self.node.op == "select_n" else "max"
        if self.matrix:
            return "inverse" if self.node.op == "lu" else "determinant"
        return others.get(self.node.op, self.node.params.get("was", self.node.op))


def _is_scaled(node: Node, factors: Container[Node]) -> bool:
    return all(v.inputs and is_affine(v) for v in ancestors([node], factors) if v.players)


def takes_matrix(node: Node) -> bool:
    shape = node.inputs[0].shape
    is_square = len(shape) > 1 and shape[-1] == shape[-2]
    return is_square and (node.op in ("lu", "det()") or "slogdet" in node.called)


def _factors(node: Node, even: bool, entrywise: bool = True) -> Iterator[tuple[Node, bool]]:
    """Arrays that are zero wherever the node is. If `even`, also those of a square or an `abs`."""
    power = exponent(node) or 0
    if node.op in ("mul", "neg", "reduce_prod"):
        for v in (v for v in node.inputs if v.players):
            yield from _factors(v, even, entrywise and node.op != "reduce_prod")
    elif (even and (power >= 1 or kind_of(node) == Abs())) or (power > 0 and power % 2 == 1):
        yield from _factors(node.inputs[0], even, entrywise)
    else:
        yield node, entrywise


def subjects(node: Node) -> list[tuple[Node, bool]]:
    """What must keep its sign. A logarithm or a root is NaN unless two factors turn at once."""
    op, power, first = node.params.get("was", node.op), exponent(node), node.inputs[0]
    if op == "div":
        divisor = node.inputs[1]
        return list(_factors(divisor, not first.players)) if divisor.players else []
    if op == "lgamma":
        return [(first, True)]
    if op == "pow" and power is None:
        return [] if node.inputs[1].players else list(_factors(first, even=False))
    power = {"log": 0, "rsqrt": -0.5}.get(op, power)
    if power is None or power >= 1 or (power == 0 and op != "log"):
        return []
    found = list(_factors(first, even=power <= 0))
    return found if (power < 0 and power % 1 == 0) or not _is_scaled(first, dict(found)) else []


def _may_mask(choice: Node) -> bool:
    """A test for infinity, such as `logsumexp` makes, masks nothing beside the pole itself."""
    return not is_regular(choice) and choice.inputs[0].op != "is_finite"


class _Search:
    def __init__(self, ranges: Ranges):
        self.ranges = ranges

    def has_one_sign(self, node: Node) -> bool:
        low, high = self.ranges(node)
        return low >= 0 or high <= 0

    def _is_simple(self, node: Node) -> bool:
        """Whether it has no zeros but those of affine factors, which would not cancel a pole."""
        if not node.players or (node.is_real and self.has_one_sign(node)):
            return True
        if all(is_affine(v) for v in ancestors([node]) if v.players and v.inputs):
            return True
        passes = node.op in (*PRODUCTS, "reduce_sum") or is_scaling(node) or exponent(node)
        return bool(passes) and all(map(self._is_simple, node.inputs))

    def may_be_crossed(self, node: Node, above: set[Node]) -> bool:
        """Whether a test may mask it, or a factor cancel it, as in expm1(u)/u."""
        beside = list[Node]()
        if node.op == "div" and node.inputs[0].players:
            beside += node.inputs
        for v in above:
            if v.op in ("select_n", "cond") and _may_mask(v):
                return True
            beside += [u for u in v.inputs if u not in above and v.op in PRODUCTS and v is not node]
        is_test = lambda v: v.op == "convert_element_type" and v.players and not is_regular(v)
        return any(is_test(v) or not self._is_simple(v) for v in beside)


def find(order: list[Node], ranges: Ranges) -> Iterator[Pole]:
    """The poles of the last node of `order` that the `ranges` do not rule out."""
    search = _Search(ranges)
    for node in (v for v in order if v.players and v.inputs):
        if takes_matrix(node):
            found = [Pole(node, node.inputs[0], matrix=True)]
        else:
            signed = subjects(node) if node.is_real else []
            found = [Pole(node, v, False, own) for v, own in signed if not search.has_one_sign(v)]
        if found and not search.may_be_crossed(node, above := descendants([node], order)):
            veil = next((v for v in above if is_unshared(v) or is_watched(v)), None)
            yield from (pole._replace(veil=veil) for pole in found)

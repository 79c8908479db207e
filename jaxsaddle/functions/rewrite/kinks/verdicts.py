"""Deciding, for each kink, whether rewriting it keeps the problem, and in which form."""

import collections
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...graph import Graph, Node, ancestors, descendants
from .loops import KINKED, hidden_kink
from .operations import is_affine, is_unshared, is_watched
from .paths import EITHER, UNKNOWN, UP, Curvature, Route, Sign, Slopes, curvatures, routes, sign_of
from .pieces import kind_of
from .polynomials import Polynomial, combine, expand
from .ranges import ANY, POSITIVE, Domain, Range, Ranges

COMPARISONS = "gt", "ge", "lt", "le"


class Left(NamedTuple):
    """Why a kink stays as it is written."""

    reason: str
    quiet: bool = False  # it stands as kinks do in smooth functions and guards
    rough: bool = True  # it is likely to matter at the answer


def _name(node: Node) -> str:
    kind = kind_of(node)
    names = {"select_n": "where", "div": "division", "pow": "p-norm", "sqrt": "root of a quadratic"}
    if kind or "guard" in node.params or node.op in ("select_n", "div"):
        return kind.name if kind else names[node.op]
    return str(node.params.get("name") or node.op).lstrip("_")


def _is_suspect(node: Node) -> bool:
    """Whether a node that no rule has taken may be a kink."""
    if node.op == "pieces":
        return node.params["wrong"]
    if node.op == "select_n":
        return node.is_real and bool(node.inputs[0].players)
    if node.op in ("sqrt", "pow", "sign", "convex", *COMPARISONS):
        return "guard" in node.params
    if node.op in ("argmax", "argmin", "sort", "top_k", "cond") and node.inputs[0].players:
        return True
    return (node.op in KINKED and node.is_real) or bool(hidden_kink(node.op, node.params))


def _is_rough(node: Node) -> bool:
    return "guard" not in node.params and node.op != "pieces"


class Verdicts:
    """Which kinks are `lifted`, `smooth` as they stand, or `left`.

    The signs of data are unknown here. A kink is lifted if it has the right sign for data that is
    not negative, or plausibly for other data; unless its sign is `sure`, it is tested at each call.
    """

    def __init__(self, graph: Graph, output: Node, domains: Mapping[Node, Domain]):
        self.graph, self.domains, self.order = graph, domains, ancestors([output])
        self.seen = ancestors([output], set(filter(is_watched, self.order)))  # but for an operator
        kinks = (v for v in self.seen if v.players and (v.op == "kink" or _is_suspect(v)))
        self.above = sorted(descendants(kinks, self.order), key=lambda v: v.number)
        self.lifted, self.smooth, self.left = set[Node](), set[Node](), dict[Node, Left]()
        if not self.above:
            return
        sure, assumed = Ranges(self.sure_range), Ranges(self._assumed_range)
        values = lambda v: sign_of(assumed(v))
        factors = lambda v: UP if values(v) == EITHER and self._may_be_signed(v) else values(v)
        self.slopes, certain = Slopes(values, factors), lambda v: sign_of(sure(v))
        self.signs = self.slopes.total(self.above, {})
        self.sure = Slopes(certain, certain).total(self.above, {})
        self._settle()

    def sure_range(self, node: Node) -> Range | None:
        return POSITIVE if node in self.domains and self.domains[node].nonnegative else None

    def _assumed_range(self, node: Node) -> Range | None:
        if node in self.domains:
            return POSITIVE if self._may_be_signed(node) else ANY
        return POSITIVE if not node.inputs else None

    def _may_be_signed(self, node: Node) -> bool:
        """Whether data, or the bounds of the sets, could give all its entries one sign."""
        leaves = (self.domains[v] for v in ancestors([node]) if v in self.domains)
        return all(leaf.nonnegative or leaf.bounded for leaf in leaves)

    def _settle(self) -> None:
        """Begin with all kinks lifted, and take back those that cannot be until none is."""
        self.lifted = {v for v in self.signs if v.op == "kink" and 0 not in v.inputs[0].shape}
        self.routes = routes(self.above, self.signs, self.lifted, self.smooth)
        self.smooth = {v for v in self.lifted if v.params["rounded"] and not self.routes[v].sharp}
        self.lifted -= self.smooth
        unread = [v for v in self.signs if v.op != "kink" and _is_suspect(v)]
        self.left = {v: Left("no rule reads it", v.op == "select_n", _is_rough(v)) for v in unread}
        changed = True
        while changed:
            self.routes = routes(self.above, self.signs, self.lifted, self.smooth)
            rough = {v for v, left in self.left.items() if left.rough and not left.quiet}
            self.curvatures = curvatures(self.order, self.slopes, self.lifted, self.smooth, rough)
            kinks = sorted(self.lifted, key=lambda v: v.number)
            changed = self._leave({v: self._objection(v, self.routes[v]) for v in kinks})
            changed = changed or self._leave(self._siblings_of_left())
        for node in unread:
            self.left[node] = self._unread(node)

    def _leave(self, objections: Mapping[Node, Left | None]) -> bool:
        found = {node: left for node, left in objections.items() if left}
        self.smooth |= {node for node in found if node.params["kind"].smooth}
        self.left.update({node: left for node, left in found.items() if node not in self.smooth})
        self.lifted -= set(found)
        return bool(found)

    @functools.cached_property
    def doubtful(self) -> set[Node]:
        """Lifted kinks whose sign is wrong for data that is not negative, and that may cancel."""
        found = {v for v in self.lifted if self.way(v) != orientation(v)}
        return found and found & self.meeting(self.lifted)

    def meeting(self, kinks: Iterable[Node]) -> set[Node]:
        """Those that share a place with another, but for shifts: two arrays may be equal."""
        varying = lambda place: frozenset(term for term in place if any(v.players for v in term))
        places = {v: set(map(varying, self.places(v))) for v in kinks}
        count = collections.Counter(place for own in places.values() for place in own)
        return {v for v, own in places.items() if any(count[place] > 1 for place in own)}

    @functools.cached_property
    def unsettled(self) -> set[Node]:
        return self.left.keys() | self.doubtful

    def is_sure(self, node: Node) -> bool:
        return not wrong_way(node, self.sure[node])

    def way(self, node: Node) -> int:
        """1 if L is likely to need the node convex, and −1 if concave."""
        up, down = self.signs[node]
        return orientation(node) * (-1 if down and not up else 1)

    def _objection(self, node: Node, route: Route) -> Left | None:
        kind, sign, way = node.params["kind"], self.signs[node], orientation(node)
        inner, player = self.curvatures[node.inputs[0]], min(node.players)
        shape = "convex" if way > 0 else "concave"
        plausible = self.sure[node] == EITHER and not route.bends
        plausible &= route.linear or sign != EITHER
        quiet = route.quiet or (route.obstacle in self.left and self.left[route.obstacle].quiet)
        # As in −log(min(sigmoid(z), 1 − ε)), which is convex although the sigmoid is not concave.
        is_guard = route.bends and not all(
            v.players for v in self.graph.notes.get(("sides", node), ())
        )
        if len(node.players) > 1:
            reason = "its argument depends on both x and y"
        elif is_unshared(route.obstacle):
            reason = "its term involves other players, who do not pay it alike"
        elif player in route.partners:
            reason = f"it is multiplied by another function of {player}"
        elif route.obstacle:
            reason = f"it feeds `{_name(route.obstacle)}`, with which L may rise or fall"
        elif wrong_way(node, sign) and not plausible:
            reason = "L may rise or fall with it" if sign == EITHER else f"it is not {shape} in L"
        elif -way in route.bends:
            reason = f"it feeds a function that is not {shape} in L"
        elif inner and not kind.increasing:
            reason = "its argument is not affine"
        elif inner & Curvature.concave and (inner != UNKNOWN or is_guard):
            reason = "its argument is not known to be convex"
        elif kind.cone is None and not route.linear:
            reason = "its weight is not a constant"
        else:
            return None
        return Left(reason, quiet)

    def _unread(self, node: Node) -> Left:
        if "guard" in node.params:
            reason = "no rule reads it, which matters only if it is zero at the answer"
            return Left(reason, self.way(node) < 0)
        if node.op == "pieces":
            return Left(
                "a jump, or a kink of the wrong sign, may stay; it matters if X or Y reach it"
            )
        if node.op == "select_n":
            is_straight = lambda v: not v.players or not v.inputs or v.op == "kink" or is_affine(v)
            parts = [v for v in ancestors(node.inputs[1:]) if v.is_real and v.op != "select_n"]
            return Left(
                "its branches are not the two sides of one kink", not all(map(is_straight, parts))
            )
        if inner := hidden_kink(node.op, node.params):
            return Left("it cannot be seen into" if inner == node.op else f"it hides a `{inner}`")
        # A function of the whole spectrum is likely to be smooth, and one value of it is not.
        is_picked = any(node in v.inputs and v.shape[-1:] == (1,) for v in self.above)
        return Left("no rule reads this use of it", node.op in ("eigh", "svd") and not is_picked)

    def _switches(self, node: Node, depth: int = 2) -> list[Polynomial]:
        """Expressions at whose zeros, or at some level of which, the node changes its slope."""
        if node.op == "select_n":
            test = next((v for v in ancestors(node.inputs[:1])[::-1] if v.op in COMPARISONS), None)
            sides = test.inputs if test else ()
        else:
            sides = self.graph.notes.get(("sides", node), node.inputs[:1])
        outer = [expand(self.graph, side) for side in sides]
        kinks = {v for side in outer for term in side for v in term if v.op == "kink"}
        found = outer + [p for v in kinks if depth for p in self._switches(v, depth - 1)]
        return found + [combine(p, -1, side) for p in found for side in outer if len(outer) > 1]

    def places(self, node: Node) -> set[frozenset]:
        """Kinks that share a place may cancel, as max(z, 0) and |z| do in the logistic loss."""
        kind = kind_of(node)
        if kind and kind.axes and ("sides", node) not in self.graph.notes:
            return set()
        varies = lambda p: any(v.players for term in p for v in term)
        return {frozenset(p) for p in self._switches(node) if varies(p)}

    def _siblings_of_left(self) -> dict[Node, Left]:
        taken = {
            place: node
            for node in self.left
            if node.op in ("kink", "select_n")
            for place in self.places(node)
        }
        found = {}
        for node in self.lifted if taken else ():
            for place in self.places(node) & set(taken):
                other = taken[place]
                reason = f"it may cancel the `{_name(other)}` that stays"
                found[node] = Left(reason, self.left[other].quiet)
        return found


def orientation(node: Node) -> int:
    """1 if L must rise with the kink, which is so for the minimiser; else −1."""
    return 1 if "x" in node.players else -1


def wrong_way(node: Node, sign: Sign) -> bool:
    return sign.down if orientation(node) > 0 else sign.up


def describe(node: Node, name: str = "") -> str:
    return f"`{name or _name(node)}`" + (f" at {node.source}" if node.source else "")

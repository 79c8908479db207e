"""How L depends on each node, and each node on the players: signs, routes and curvature."""

import enum
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ...graph import Node
from .operations import (
    MOVES,
    NEGATIONS,
    PRODUCTS,
    SUMS,
    curve,
    exponent,
    is_affine,
    is_regular,
    is_scaling,
    operands,
)
from .ranges import Range


class Sign(NamedTuple):
    """Whether some entry may be positive, and negative. They are arrays once data is at hand."""

    up: Any
    down: Any

    def times(self, other: "Sign") -> "Sign":
        same = (self.up & other.up) | (self.down & other.down)
        return Sign(same, (self.up & other.down) | (self.down & other.up))

    def plus(self, other: "Sign") -> "Sign":
        return Sign(self.up | other.up, self.down | other.down)


UP, DOWN, EITHER = Sign(True, False), Sign(False, True), Sign(True, True)


def sign_of(bounds: Range) -> Sign:
    return Sign((bounds.high <= 0) ^ True, (bounds.low >= 0) ^ True)  # NaN may have either.


def _edges(node: Node) -> Iterator[tuple[int, Node]]:
    if node.op != "stop_gradient":
        yield from ((i, v) for i, v in enumerate(node.inputs) if v.players)


def _factors(node: Node, index: int) -> list[Node]:
    return [v for i, v in enumerate(node.inputs) if i != index and v in operands(node)]


class Slopes(NamedTuple):
    """The signs of partial derivatives, from those of `values` and of `factors` in products."""

    values: Callable[[Node], Sign]
    factors: Callable[[Node], Sign]

    def local(self, node: Node, index: int) -> Sign:
        """The sign of a node's derivative by one of its inputs."""
        op, v = node.op, node.inputs[index]
        if not (is_regular(node) and node.is_real and v.is_real):
            return EITHER
        if op in MOVES | SUMS | NEGATIONS:
            return DOWN if op == "neg" or (op, index) == ("sub", 1) else UP
        if op in PRODUCTS and (op, index) != ("div", 1):
            return functools.reduce(Sign.times, map(self.factors, _factors(node, index)), UP)
        if op == "kink":
            kind = node.params["kind"]
            return UP if kind.increasing else self.values(v) if kind.even else EITHER
        shape = curve(node)
        if shape is None:
            return EITHER
        if not shape.direction:
            return self.values(v)
        outside = self.values(v).down if shape.positive else False
        return Sign((shape.direction > 0) | outside, (shape.direction < 0) | outside)

    def total(self, order: list[Node], exact: Mapping[Node, Sign]) -> dict[Node, Sign]:
        """The sign of L's derivative by each node of `order`, which ends with L.

        `exact` holds those that are known better.
        """
        signs, wanted = {order[-1]: UP}, set(order)
        for node in reversed(order):
            if node in signs:
                signs[node] = exact.get(node, signs[node])
                for index, v in _edges(node):
                    if v in wanted:
                        found = signs[node].times(self.local(node, index))
                        signs[v] = found.plus(signs.get(v, found))
        return signs


class Route(NamedTuple):
    """What lies on the ways from a node to L."""

    linear: bool = True  # nothing but sums and products with data
    partners: frozenset[str] = frozenset()  # the players that it is multiplied by
    bends: frozenset[int] = frozenset()  # 1 if a smooth function on the way makes L convex, or −1
    obstacle: Node | None = None  # a function of which too little is known
    sharp: bool = True  # some way does not begin with a power above 1
    quiet: bool = False  # a smooth function or a `where` comes first, as in smooth losses

    def plus(self, other: "Route") -> "Route":
        return Route(
            self.linear and other.linear,
            self.partners | other.partners,
            self.bends | other.bends,
            self.obstacle or other.obstacle,
            self.sharp or other.sharp,
            self.quiet or other.quiet,
        )


def routes(
    order: list[Node], signs: Mapping[Node, Sign], lifted: set[Node], smooth: set[Node]
) -> dict[Node, Route]:
    """The route of each node, given the kinks that are `lifted` and those that are `smooth`."""
    found = {order[-1]: Route()}
    for node in reversed(order):
        if node not in found:
            continue
        route, shape = found[node], curve(node)
        if not is_scaling(node):
            route = route._replace(sharp=not (exponent(node) or 0) > 1)
        if not is_affine(node):
            route = route._replace(linear=False)
        if shape or node in smooth:
            bend = shape.bend if shape else 1
            bends = {bend * way for way, on in zip((1, -1), signs[node], strict=True) if on}
            route = route._replace(bends=route.bends | bends, quiet=True)
        elif not (is_affine(node) or node in lifted or node.op in PRODUCTS):
            route = route._replace(obstacle=node, quiet=route.quiet or node.op == "select_n")
        for index, v in _edges(node):
            own = route
            if (node.op, index) == ("div", 1):
                own = route._replace(obstacle=node, quiet=True)
            elif node.op in PRODUCTS and not is_affine(node):
                players = (u.players for u in _factors(node, index))
                own = route._replace(partners=route.partners.union(*players), quiet=False)
            if v in signs:
                found[v] = own.plus(found.get(v, own))
    return found


class Curvature(enum.Flag):
    """What a node may be made of. With none of these it is affine."""

    affine = 0
    convex = enum.auto()
    concave = enum.auto()
    rough = enum.auto()  # a kink that stays


UNKNOWN = Curvature.convex | Curvature.concave


def curvatures(
    order: list[Node], slopes: Slopes, lifted: set[Node], smooth: set[Node], rough: set[Node]
) -> dict[Node, Curvature]:
    """By the rules of disciplined convex programming. A lifted kink is as good as a variable."""
    found: dict[Node, Curvature] = {}
    for node in order:
        own, shape = Curvature.affine, curve(node)
        if node.players and node.inputs and node not in lifted and node.op != "stop_gradient":
            if shape or node in smooth:
                own = Curvature.concave if shape and shape.bend < 0 else Curvature.convex
            elif not is_affine(node):
                own = UNKNOWN | Curvature.rough if node in rough else UNKNOWN
            for index, v in _edges(node):
                if inner := found[v]:
                    up, down = slopes.local(node, index)
                    turned = ~inner & UNKNOWN if inner & UNKNOWN != UNKNOWN else UNKNOWN
                    own |= inner & Curvature.rough
                    own |= (inner if up else own) | (turned if down else own)
        found[node] = own
    return found

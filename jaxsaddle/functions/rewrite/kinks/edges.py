"""Finding the edges of the domain of L that bound single entries of a free variable."""

import math
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from ...graph import Node
from .operations import MOVES, PRODUCTS, curve, exponent, is_affine, is_regular
from .poles import Pole
from .verdicts import COMPARISONS


class Edge(NamedTuple):
    """L may end where the subject is at this level. Each entry of that follows one of the leaf."""

    node: Node
    subject: Node
    leaf: Node
    level: float = 0.0
    pole: Pole | None = None  # Beyond a pole L is finite again.

    @property
    def name(self) -> str:
        own = self.node.called or {"pow": "power", "select_n": "where"}.get(self.node.op)
        return self.pole.name if self.pole else own or self.node.op


def _leaf(node: Node) -> Node | None:
    """The variable, if each entry of the node is an affine function of one of its entries."""
    while node.inputs:
        varying = [v for v in node.inputs if v.players]
        is_entrywise = node.op in MOVES or node.op in ("add", "sub", "neg", "mul", "div")
        if len(varying) != 1 or not (is_entrywise and node.is_real and is_affine(node)):
            return None
        node = varying[0]
    return node


def _compared(test: Node) -> Iterator[Node]:
    """What a test compares with zero."""
    if test.op in COMPARISONS and any(v.literal == 0 for v in test.inputs):
        yield from test.inputs
    for v in test.inputs if test.op in ("and", "or", "not") else ():
        yield from _compared(v)


def _may_choose_infinity(node: Node) -> bool:
    if node.op == "select_n":
        return any(map(_may_choose_infinity, node.inputs[1:]))
    return node.literal is not None and not math.isfinite(node.literal)


def level(node: Node) -> float:
    return -1.0 if node.op == "log1p" else 0.0


def subjects(node: Node) -> Iterable[Node]:
    """Arrays under whose level the node may be infinite or NaN. The numbers will tell."""
    if node.op == "select_n":  # as in `entr`
        return _compared(node.inputs[0]) if _may_choose_infinity(node) else ()
    if node.called == "xlogy":
        return node.inputs[1:]
    is_root = node.op == "pow" and (exponent(node) or 0.5) % 1 != 0 and not node.inputs[1].players
    return node.inputs[:1] if is_root or node.op in ("log", "log1p", "sqrt", "rsqrt") else ()


def _passes_nan(node: Node) -> bool:
    is_known = is_affine(node) or node.op in (*PRODUCTS, "kink") or curve(node) is not None
    return is_known and is_regular(node)


def find(order: list[Node], poles: Iterable[Pole], free: Container[Node]) -> Iterator[Edge]:
    """The edges of the last node of `order` on the variables that are `free`."""
    for pole in poles:
        if pole.entrywise and (leaf := _leaf(pole.subject)) and leaf in free:
            yield Edge(pole.node, pole.subject, leaf, pole=pole)
    masked, absorbed = set[Node](), set[Node]()  # a NaN there may not reach L; nor an infinity
    for node in (v for v in reversed(order) if v.players and v.inputs):
        is_lost = node in (absorbed if node.op == "select_n" else masked)
        for subject in subjects(node) if node.is_real and not is_lost else ():
            leaf = _leaf(subject) if subject.players else None
            if leaf and leaf in free and subject.shape == node.shape:
                yield Edge(node, subject, leaf, level(node))
        if node in masked or not _passes_nan(node):
            masked.update(node.inputs)
        if node in absorbed or not (is_affine(node) or node.op in ("mul", "dot_general")):
            absorbed.update(node.inputs)  # as in exp(−∞), which is 0

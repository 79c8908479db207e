"""The cone form, for a kink that is weighed by multipliers of its own, as in a constraint.

λ·k(u) is the most of ⟨λs, u⟩ over the dual set, and the pairs (λ, λs) with λ ≥ 0 make up the
kink's cone. So one point q of that cone stands for both, and the kink's player gains no variable.
"""

import collections
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...graph import Node, descendants, evaluate
from .operations import is_affine, is_scaling, selected
from .verdicts import Verdicts

# If their result is as large as an input, each of its entries comes from that in the same place.
IN_PLACE = {
    "add", "add_any", "broadcast_in_dim", "convert_element_type", "copy", "div", "mul", "neg",
    "reshape", "select_n", "squeeze", "stage", "sub",
}  # fmt: skip


class Price(NamedTuple):
    leaf: Node  # the opponent's variable that has a multiplier for each entry of the kink
    multiples: tuple[Node, ...]  # of it, up to the one that weighs the kink


def _size(node: Node) -> int:
    return math.prod(node.shape)


def _keeps_places(node: Node, source: Node) -> bool:
    transposes = node.op == "reshape" and node.params.get("dimensions") is not None
    return node.op in IN_PLACE and not transposes and _size(node) == _size(source)


def _pairs_places(node: Node) -> bool:
    """Whether each entry of one input is multiplied by that in the same place of the other."""
    if node.op == "dot_general":
        return not node.shape and all(len(v.shape) == 1 for v in node.inputs)
    return node.op == "mul" and all(_keeps_places(node, v) for v in node.inputs)


def _price(weight: Node) -> Price | None:
    multiples = []
    while weight.op != "input":
        source = next(v for v in weight.inputs if v.players)
        if not (is_scaling(weight) and _keeps_places(weight, source)):
            return None
        multiples.append(weight)
        weight = source
    return Price(weight, tuple(multiples))


def find(verdicts: Verdicts, kinks: list[Node]) -> Iterator[tuple[Node, Price]]:
    """Those of the `kinks` that can take the form, each with multipliers that no other has.

    Multipliers that a kink selects are passed over, since their set may gain a term.
    """
    users, taken = collections.defaultdict(list), {selected(v.inputs[0]) for v in kinks}
    for node in verdicts.above:
        for v in node.inputs:
            users[v].append(node)
    for kink in (v for v in kinks if v.params["kind"].in_cone):
        node = kink
        while len(users[node]) == 1 and is_affine(user := users[node][0]):
            if not _keeps_places(user, node):
                break
            node = user
        if len(users[node]) != 1 or not _pairs_places(product := users[node][0]):
            continue
        (weight,) = (v for v in product.inputs if v is not node)
        if not (verdicts.routes[product].linear and weight.players):
            continue
        price = _price(weight)
        if price and verdicts.domains[price.leaf].orthant and price.leaf not in taken:
            taken.add(price.leaf)
            yield kink, price


def _per_entry(kink: Node, terms: Array) -> Array:
    return terms.sum(range(len(kink.shape), terms.ndim))


def multipliers(kink: Node, price: Price, q: Array) -> Array:
    """The λ of q."""
    (u,), kind = kink.inputs, kink.params["kind"]
    slopes = kind.epigraph(jnp.zeros(u.shape, q.dtype), -jnp.ones(kink.shape, q.dtype))[1]
    return _per_entry(kink, q * slopes).reshape(price.leaf.shape)


def support(kink: Node, u: Array, q: Array) -> Array:
    """⟨λs, u⟩ for each entry of the kink."""
    return _per_entry(kink, q * kink.params["kind"].epigraph(u, jnp.zeros(kink.shape, u.dtype))[1])


def coupling(
    order: list[Node],
    values: dict[Node, Any],
    prices: Mapping[Node, Price],
    supports: Mapping[Node, Array],
) -> Array:
    """What the `supports` add to L, which is the last node of `order`. Its `values` lack them.

    L is linear in the kinks and in their multipliers. So that is its derivative along the
    supports, where the multipliers are one.
    """
    stale = descendants(prices, order).union(*(price.multiples for price in prices.values()))
    known = {node: value for node, value in values.items() if node not in stale}
    known |= {v.leaf: jnp.ones(v.leaf.shape, v.leaf.dtype) for v in prices.values()}
    L = lambda kinks: evaluate(order[-1:], known | dict(zip(prices, kinks, strict=True)))[0]
    along = [supports[kink] for kink in prices]
    return jax.jvp(L, ([jnp.zeros_like(v) for v in along],), (along,))[1]

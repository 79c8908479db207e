"""Interval arithmetic on the graph: one lower and one upper bound for all entries of a node."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .... import sets
from ....sets.bounds import is_box
from ...graph import Node, ancestors
from .operations import MOVES, PRODUCTS, SUMS, exponent, operands

INF = math.inf
# A projection of the user's is asked for the sign of each entry, if there are no more than these.
PROBED_UP_TO = 1024


class Range(NamedTuple):
    """Python numbers while the graph is analysed, and arrays once the data is at hand."""

    low: Any
    high: Any


ANY, POSITIVE = Range(-INF, INF), Range(0.0, INF)
# Of a function's values, whatever its input. The 1e-30 only says that it is never zero.
_IMAGES = {
    **dict.fromkeys(["exp", "exp2", "cosh"], Range(1e-30, INF)),
    **dict.fromkeys(["abs", "sqrt", "rsqrt", "square", "iota"], POSITIVE),
    "logistic": Range(0.0, 1.0),
}


class Ranges:
    """The range of each node, found when asked for.

    `given` returns that of an input and of any other node that it knows, or else `None`.
    """

    def __init__(self, given: Callable[[Node], Range | None] = lambda _: None, xp: Any = np):
        self.given, self.xp, self._known = given, xp, dict[Node, Range]()

    def __contains__(self, node: Node) -> bool:
        if node not in self._known:
            found = self.given(node) if node.literal is None else Range(node.literal, node.literal)
            if found is None:
                return False
            self._known[node] = found
        return True

    def __call__(self, node: Node) -> Range:
        with np.errstate(all="ignore"):
            for v in ancestors([node], self):
                self._known[v] = self._derive(v)
        return self._known[node]

    def hull(self, *numbers: Any) -> Range:
        return Range(*(functools.reduce(f, numbers) for f in (self.xp.minimum, self.xp.maximum)))

    def _product(self, a: Range, b: Range) -> Range:
        return self.hull(*(self.xp.where((p == 0) | (q == 0), 0.0, p * q) for p in a for q in b))

    def _signs(self, a: Range) -> Range:
        return Range(self.xp.where(a.low >= 0, 0.0, -INF), self.xp.where(a.high <= 0, 0.0, INF))

    def _derive(self, node: Node) -> Range:
        op, inputs = node.op, [self._known[v] for v in operands(node)]
        if node.dtype == bool:
            return Range(0.0, 1.0)
        if op == "convert_element_type" and node.is_real:
            return self._known[node.inputs[0]]
        if op == "svd" and node.index == 0:
            return POSITIVE
        if op == "abs" and node.inputs[0].is_real:
            return Range(0.0, self.xp.maximum(-inputs[0].low, inputs[0].high))
        if op in _IMAGES or (exponent(node) or 1) % 2 != 1:
            return _IMAGES.get(op, POSITIVE) if op == "iota" or node.is_real else ANY
        if not (inputs and all(v.is_real for v in (node, *operands(node)))):
            return ANY
        a, b = inputs[0], inputs[-1]
        if op in ("kink", "convex"):
            return Range(node.params["floor"], INF)
        if op in MOVES or op == "stop_gradient":
            return self.hull(*(bound for v in inputs for bound in v))
        if op in ("add", "add_any"):
            return Range(a.low + b.low, a.high + b.high)
        if op in ("sub", "neg"):
            a = a if op == "sub" else Range(0.0, 0.0)
            return Range(a.low - b.high, a.high - b.low)
        if op == "reduce_sum":
            count = math.prod(node.inputs[0].shape[axis] for axis in node.params["axes"])
            return self._product(a, Range(count, count))
        if op == "mul":
            return self._product(a, b)
        if op in PRODUCTS:
            return self._signs(self._product(a, b))
        if op in SUMS or op == "log1p" or exponent(node):
            return self._signs(self.hull(*a, *b) if op in SUMS else a)
        return ANY


def parts(space: sets.AbstractSet, point: PyTree) -> list:
    """For each leaf of `point`, the factor of `space` that holds it; `None` if that is no help."""
    if isinstance(space, sets.Projection) and not (
        eqx.is_array(point) and point.size <= PROBED_UP_TO
    ):
        return [None] * len(jax.tree.leaves(point))
    if not isinstance(space, sets.Product):
        return [space] * len(jax.tree.leaves(point))
    pairs = zip(space.parts, space.split(point), strict=True)
    return [factor for part, piece in pairs for factor in parts(part, piece)]


class Domain(NamedTuple):
    """What the type of a set tells of a leaf in it."""

    nonnegative: bool
    bounded: bool  # by parameters of the set, which are numbers and may be traced
    free: bool
    box: bool  # each entry is constrained by itself
    orthant: bool  # each entry may be any number that is not negative


def domain(space: sets.AbstractSet) -> Domain:
    free = isinstance(space, sets.Free)
    bounded = isinstance(space, sets.Projection) or bool(_limits(space))
    orthant = type(space) is sets.NonNegative
    return Domain(_is_nonnegative(space), bounded, free, is_box(space), orthant)


def _members(space: Any) -> list:
    """The sets of which `space` is an intersection, so far as they can be seen."""
    inner = () if isinstance(space, sets.Product) else getattr(space, "parts", ())
    if isinstance(space, sets.Prox) and space.domain is not None:
        inner = (space.domain,)
    return [space, *(member for part in inner for member in _members(part))]


def _is_nonnegative(space: sets.AbstractSet) -> bool:
    kinds = sets.NonNegative, sets.Simplex, sets.CappedSimplex, sets.Entropy
    return any(isinstance(member, kinds) for member in _members(space))


def _limits(space: sets.AbstractSet) -> list[tuple[int, Any]]:
    """Its parameters that are lower (0) or upper (1) bounds on entries."""
    found = []
    for member in _members(space):
        if isinstance(member, sets.Box | sets.BoxHyperplane | sets.Polyhedron):
            found += [(0, member.lower), (1, member.upper)]
        elif isinstance(member, sets.Simplex | sets.CappedSimplex):
            found += [(1, member.total[..., None]), (1, getattr(member, "cap", None))]
        elif isinstance(member, sets.Ball | sets.L1Ball) and hasattr(member.center, "shape"):
            found += [(0, member.center - member.radius), (1, member.center + member.radius)]
    return [(side, limit) for side, limit in found if limit is not None]


def bounds(space: sets.AbstractSet, leaf: Any) -> Range:
    """Bounds on each entry of a leaf that lies in `space`."""
    found = [jnp.full_like(leaf, 0 if _is_nonnegative(space) else -INF), jnp.full_like(leaf, INF)]
    if isinstance(space, sets.Projection):
        found[0] = jnp.where(_stays_nonnegative(space, leaf), 0, found[0])
    for side, limit in _limits(space):
        if jnp.ndim(limit) > leaf.ndim or any(
            have not in (1, want)
            for have, want in zip(jnp.shape(limit)[::-1], leaf.shape[::-1], strict=False)
        ):  # It is a bound on all leaves as one vector.
            limit = (jnp.min, jnp.max)[side](limit)
        found[side] = (jnp.maximum, jnp.minimum)[side](found[side], limit).astype(leaf.dtype)
    return Range(*found)


def _stays_nonnegative(space: sets.AbstractSet, leaf: jax.Array) -> jax.Array:
    """Whether each entry of a point in the set resists a pull far below zero."""
    eps, size = jnp.finfo(leaf.dtype).eps, 1 + jnp.abs(leaf).max()

    def least(index: jax.Array) -> jax.Array:
        far = leaf.ravel().at[index].set(-size / eps**0.5).reshape(leaf.shape)
        return space.confine(far).ravel()[index]

    return jax.lax.map(least, jnp.arange(leaf.size)).reshape(leaf.shape) >= -16 * eps * size

"""Keeping a solve on the side of each pole on which it starts, by making L NaN on the other."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ...._util import tree
from ....core.problem import Point
from ....linalg.probes import noise
from ...graph import Node
from .operations import is_watched, selected
from .poles import Pole
from .verdicts import orientation

# L at a point, with these functions for some nodes; and the values of all nodes.
Evaluate = Callable[[Point, Mapping[Node, Callable]], tuple[Array, Mapping[Node, Any]]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constant:
    """Sides that are no leaf of a pytree, so that a `Run` keeps the arrays of release 0.1.0."""

    data: bytes = dataclasses.field(repr=False)
    shape: tuple[int, ...]

    @classmethod
    def of(cls, sides: Array) -> "Constant":
        return cls(np.asarray(sides).tobytes(), sides.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.frombuffer(self.data, np.int8).reshape(self.shape)


def _is_symmetric(M: Array) -> Bool[Array, "..."]:
    size = lambda M: jnp.abs(M).max((-2, -1), initial=0)
    return size(M - M.mT.conj()) <= jnp.finfo(M.dtype).eps ** 0.5 * size(M)


def _is_definite(M: Array, side: Any) -> Bool[Array, "..."]:
    factor = jnp.linalg.cholesky(M * jnp.asarray(side, M.dtype)[..., None, None])
    return jnp.isfinite(factor).all((-2, -1))


def _beside(start: Point) -> Point:
    """A point near the start at which no multiplier is zero."""
    small, draws = jnp.finfo(tree.dtype(start)).eps ** 0.5, noise(start, jnp.int32(0))
    return tree.map(lambda z, d: z + small * jnp.abs(d) * jnp.where(z == 0, 1, z), start, draws)


def is_steep(pole: Pole, evaluate: Evaluate, start: Point) -> Bool[Array, "..."]:
    """The entries at whose guard the slope of L falls, so that L is not convex across it."""
    subject, near = pole.subject, _beside(start)
    eps = float(jnp.finfo(subject.dtype).eps)
    slope = jax.grad(lambda u: evaluate(near, {subject: lambda *_: u})[0])
    levels = jnp.array([2 * (pole.guard or 0) + eps**2, -64 * eps], subject.dtype)
    inside, beyond = jax.lax.map(lambda u: slope(jnp.full(subject.shape, u)), levels)
    fall = orientation(subject) * (beyond - inside)
    return fall > eps**0.5 * jnp.abs(inside)


def shares(nodes: Sequence[Node], evaluate: Evaluate, start: Point) -> dict[Node, Array]:
    """Each node times its weight in L, beside the start."""
    nodes, near = list(dict.fromkeys(nodes)), _beside(start)

    def scaled(factors: list[Array]) -> Array:
        own = lambda node, factor, *inputs: factor * node.fn(*inputs)[node.index]
        pairs = zip(nodes, factors, strict=True)
        return evaluate(near, {v: functools.partial(own, v, factor) for v, factor in pairs})[0]

    slopes = jax.grad(scaled)([jnp.ones(v.shape, v.dtype) for v in nodes]) if nodes else []
    return dict(zip(nodes, slopes, strict=True))


def _side(
    pole: Pole, values: Mapping[Node, Any], shares: Mapping[Node, Array]
) -> Int[Array, "..."]:
    """±1 by the side of the start, and 0 for an entry or a matrix that is free.

    A negative entry is free unless L can be convex on that side only. Otherwise it is likely to
    have started outside the domain, and constraints may yet bring it in. An operator may be
    monotone on either side.
    """
    u = values[pole.subject]
    if pole.matrix:
        sign = jnp.sign(jnp.trace(u, 0, -2, -1).real)
        return jnp.where(_is_symmetric(u) & _is_definite(u, sign), sign, 0)
    share = orientation(pole.subject) * shares[pole.node]
    counts = share != 0
    if pole.node.op == "pow":  # Its exponent may be data.
        counts &= values[pole.node.inputs[1]] < 0
    counts = counts if pole.entrywise else counts.any()
    negative = is_watched(pole.veil) or (pole.is_odd and share > 0)
    return jnp.where(counts & (u > 0), 1, jnp.where(counts & (u < 0) & negative, -1, 0))


def sides(poles: Sequence[Pole], evaluate: Evaluate, start: Point) -> tuple[Int[Array, "..."], ...]:
    values = evaluate(start, {})[1]
    lifted = {pole.veil: lambda terms: terms for pole in poles if pole.veil}
    unveiled = lambda point, others: evaluate(point, {**lifted, **others})
    weighed = shares([v.node for v in poles if not v.matrix and v.guard is None], unveiled, start)

    def side(pole: Pole) -> Array:
        if pole.guard is None:
            return _side(pole, values, weighed)
        return is_steep(pole, evaluate, start) & (values[pole.subject] > 0)

    return tuple(side(pole).astype(jnp.int8) for pole in poles)


def penalty(poles: Sequence[Pole], sides: tuple, values: Mapping[Node, Any]) -> Array:
    """NaN if some pole has been crossed, else zero. Only a symmetric matrix has a side.

    Exactly on a guard it is zero too, but has no slope. A variable's own zeros are `untied`.
    """
    found, on_guards = [], []
    for pole, side in zip(poles, sides, strict=True):
        u = jax.lax.stop_gradient(values[pole.subject])
        side = np.asarray(side) if isinstance(side, Constant) else side
        if pole.matrix:
            found.append(jnp.any((side != 0) & _is_symmetric(u) & ~_is_definite(u, side)))
        else:
            found.append(jnp.any(side * u < 0))
        if pole.guard is not None and selected(pole.subject) is None:
            zeros = jnp.where((side != 0) & (u == 0), values[pole.subject], 1)
            on_guards.append(0 * jnp.sqrt(zeros).sum())
    return jnp.where(functools.reduce(jnp.logical_or, found), jnp.nan, sum(on_guards))

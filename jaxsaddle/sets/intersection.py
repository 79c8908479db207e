"""What `a & b` makes."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._util.checks import known
from .._util.parts import has_parts
from .ball import AbstractBall
from .base import AbstractSet
from .box import Box, NonNegative
from .constraints import Constraints, refuse_projection
from .custom import Prox
from .entropy import Entropy
from .merging import BoundedTerm, is_empty, merge
from .product import Free, as_set, check_type


class Intersection(AbstractSet):
    """The points that lie in all of the sets, with the sum of all of the terms: `a & b & ...`.

    Boxes merge with each other, and with `Simplex`, `CappedSimplex`, `BoxHyperplane`, `L1` or
    `Entropy(total=None)`, into one set with an exact projection. If several parts are left, a
    solve projects on one and meets the others by multipliers. A part may be a pytree of sets.

    Args:
        parts: the sets, terms and `Constraints`.

    >>> from jaxsaddle.sets import Simplex
    >>> (Simplex() & Box(0, 0.5)).project(jax.numpy.array([2.0, 0.5, 0.5])).tolist()
    [0.5, 0.25, 0.25]
    """

    parts: tuple[PyTree, ...]

    def __init__(self, *parts: PyTree):
        is_set = lambda node: isinstance(node, AbstractSet)
        for part in parts:
            # A module of sets holds functions too; `as_set` checks it against the point.
            if not any(map(is_set, jax.tree.leaves(part, is_leaf=is_set))):
                for entry in jax.tree.leaves(part):
                    check_type(entry, "Each part of an intersection")
        self.parts = tuple(_flatten(parts))

    def _prepare(self, v: PyTree, name: str, split: bool) -> AbstractSet:
        """The merged set. With `split`, the parts that are left, the one to project on first."""
        parts = list(self.parts)
        if split and len(parts) > 1 and not has_parts(v):
            parts = [piece for part in parts for piece in _by_rows(part, v, name)]
        parts = merge([as_set(part, v, name, split=split) for part in parts])
        parts = sorted((part for part in parts if not isinstance(part, Free)), key=_rank)
        if split:
            return Intersection(*parts)
        if len(parts) > 1:
            refuse_projection(name, " & ".join(type(part).__name__ for part in self.parts))
        if parts and known(empty := is_empty(parts[0], v)) and np.asarray(empty):
            raise ValueError(f"{name} is empty: the parts of its intersection share no point")
        return parts[0] if parts else Free()

    def _exact(self, v: PyTree) -> AbstractSet:
        return self._prepare(v, "the set", False)

    def _merged(self) -> AbstractSet | None:
        """The one set that this is, if that can be told without a point."""
        parts = merge(list(self.parts)) or [Free()]
        return parts[0] if len(parts) == 1 and isinstance(parts[0], AbstractSet) else None

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._exact(v).project(v, step)

    def admit(self, step: PyTree) -> PyTree:
        return (self._merged() or self._exact(step)).admit(step)

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._exact(v).confine(v, step)

    def value(self, v: PyTree) -> Array | float:
        return sum((as_set(part, v, split=True).value(v) for part in self.parts), 0.0)

    def tangent(self, v: PyTree, d: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._exact(v).tangent(v, d, step)

    def minimize_linear(self, g: PyTree) -> PyTree:
        return self._exact(g).minimize_linear(g)

    def check(self, v: PyTree, name: str) -> None:
        self._prepare(v, name, True)

    @property
    def has_term(self) -> bool:
        is_set = lambda node: isinstance(node, AbstractSet)
        return any(is_set(a) and a.has_term for a in jax.tree.leaves(self.parts, is_leaf=is_set))

    @property
    def has_oracle(self) -> bool:
        merged = self._merged()
        return merged is not None and merged.has_oracle


def _flatten(parts: tuple) -> Iterator[PyTree]:
    for part in parts:
        if isinstance(part, Intersection):
            yield from part.parts
        elif part is not None and type(part) is not Free:
            yield part


def _by_rows(part: Any, v: PyTree, name: str) -> tuple:
    """A linear set as its bounds and its rows, which need no copy of the point."""
    return part._by_rows(v, name) if hasattr(part, "_by_rows") else (part,)


def _rank(part: AbstractSet) -> int:
    """The part that comes first holds at every step, so it should be what keeps L defined."""
    if isinstance(part, Constraints):
        return 4
    if isinstance(part, AbstractBall):
        return 3
    if isinstance(part, Box | NonNegative | BoundedTerm):
        return 1
    has_domain = isinstance(part, Entropy) or (isinstance(part, Prox) and part.domain is not None)
    return 2 if part.has_term and not has_domain else 0

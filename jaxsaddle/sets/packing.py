"""Joining the arrays of a point that lie in sets of one kind, and those sets with them."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .base import AbstractArraySet, AbstractSet
from .box import Box, NonNegative
from .cone import SecondOrderCone
from .derived import Penalised
from .entropy import Entropy
from .knapsack import BoxHyperplane, CappedSimplex
from .merging import BoundedTerm
from .product import Free, Product, product
from .simplex import Simplex
from .spectral import NuclearNorm, PSDCone, Spectraplex
from .terms import L1, GroupL2

# The last axes that a set takes together. Its parameters lack those, unless they are `_ENTRYWISE`.
_AXES: dict[type, int] = {
    **dict.fromkeys([Free, NonNegative, Box, L1], 0),
    **dict.fromkeys([Simplex, CappedSimplex, BoxHyperplane, GroupL2, SecondOrderCone, Entropy], 1),
    **dict.fromkeys([PSDCone, Spectraplex, NuclearNorm], 2),
}
_ENTRYWISE = "lower", "upper", "normal", "cap"
# To copy a longer array at every gradient would cost more than its own code does.
LONGEST = 2**14


class _Part(NamedTuple):
    space: AbstractSet
    leaves: tuple[int, ...]  # their numbers in the point
    structure: Any


class _Block(NamedTuple):
    """An entry of the packed point: one part as it is, or several along a first axis."""

    parts: tuple[int, ...]
    leaves: tuple[int, ...]
    structure: Any
    row: tuple[int, ...] | None  # the shape behind that axis


def _parts(space: AbstractSet, v: PyTree, numbers: Iterator[int]) -> Iterator[_Part]:
    """The smallest sets of which `space` is the product."""
    count, structure = len(jax.tree.leaves(v)), jax.tree.structure(v)
    if isinstance(space, Product):
        for part, piece in zip(space.parts, space.split(v), strict=True):
            yield from _parts(part, piece, numbers)
    elif isinstance(space, Penalised):
        terms = iter(space.terms)
        for base in _parts(space.base, v, numbers):
            own = tuple(next(terms) for _ in base.leaves)
            yield base._replace(space=Penalised(base.space, own)) if any(own) else base
    elif isinstance(space, Free) or (isinstance(space, AbstractArraySet) and _axes(space)):
        yield from (_Part(space, (next(numbers),), jax.tree.structure(0)) for _ in range(count))
    elif count:
        yield _Part(space, tuple(itertools.islice(numbers, count)), structure)


def _axes(space: AbstractSet | None) -> list[int] | None:
    """The axes that it takes together, and then those that each of its parameters lacks."""
    if isinstance(space, Penalised | BoundedTerm):
        is_inner = lambda node: node is not space and isinstance(node, AbstractSet)
        found = list(map(_axes, jax.tree.leaves(space, is_leaf=is_inner)))
        known = [own for own in found if own]
        lacking = [n for own in known for n in own[1:]]
        return [max(own[0] for own in known), *lacking] if known == found else None
    if type(space) not in _AXES:
        return None
    axes = 0 if isinstance(space, Entropy) and space.total is None else _AXES[type(space)]
    paths = (path for path, _ in jax.tree.leaves_with_path(space))
    return [axes, *(0 if path[0].name in _ENTRYWISE else axes for path in paths)]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the arrays of a point lie in the packed point, which is a tuple of blocks."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    blocks: tuple[_Block, ...]

    @classmethod
    def of(cls, space: AbstractSet, v: PyTree, flatten: bool) -> "Layout":
        """Only arrays of one shape are joined, unless their own axes may be `flatten`ed."""
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(v))
        parts, groups = list(_parts(space, v, itertools.count())), collections.defaultdict(list)
        for number, part in enumerate(parts):
            axes, shape = _axes(part.space), shapes[part.leaves[0]]
            if axes and 0 < math.prod(shape) <= LONGEST:
                row = shape[len(shape) - axes[0] :] if flatten else shape
                groups[jax.tree.structure(part.space), row].append(number)
            else:
                groups[number, None].append(number)
        blocks = []
        for (_, row), members in groups.items():
            leaves = tuple(k for number in members for k in parts[number].leaves)
            own = row if len(members) > 1 else None
            blocks.append(_Block(tuple(members), leaves, parts[members[0]].structure, own))
        return cls(jax.tree.structure(v), shapes, tuple(blocks))

    @property
    def saved(self) -> int:
        """How many arrays fewer the packed point has."""
        return sum(len(block.parts) - 1 for block in self.blocks)

    def pack(self, v: PyTree) -> PyTree:
        def joined(block: _Block) -> PyTree:
            own = [leaves[k] for k in block.leaves]
            if block.row is None:
                return block.structure.unflatten(own)
            return jnp.concatenate([leaf.reshape(-1, *block.row) for leaf in own])

        leaves = jax.tree.leaves(v)
        return tuple(map(joined, self.blocks)) if self.saved else v

    def unpack(self, packed: PyTree) -> PyTree:
        if not self.saved:
            return packed
        leaves = {}
        for block, v in zip(self.blocks, packed, strict=True):
            own = jax.tree.leaves(v)
            if block.row is not None:
                rows = [math.prod(self.shapes[k]) // math.prod(block.row) for k in block.leaves]
                own = list(jax.lax.split(v, rows))
            for k, leaf in zip(block.leaves, own, strict=True):
                leaves[k] = leaf.reshape(self.shapes[k])
        return self.structure.unflatten(leaves[k] for k in sorted(leaves))

    def packed_set(self, space: AbstractSet, v: PyTree) -> AbstractSet:
        """The set of the packed points, given that of points like `v`."""
        parts, packed = list(_parts(space, v, itertools.count())), self.pack(v)

        def joined(block: _Block, like: PyTree) -> AbstractSet:
            spaces = [parts[number].space for number in block.parts]
            if block.row is None:
                return spaces[0]
            parameters, lacking = [], (_axes(spaces[0]) or [])[1:]
            for n, *column in zip(lacking, *map(jax.tree.leaves, spaces), strict=True):
                shapes = (self.shapes[k][: len(self.shapes[k]) - n] for k in block.leaves)
                whole = map(jnp.broadcast_to, column, shapes)
                rows = (a.reshape(-1, *block.row[: len(block.row) - n]) for a in whole)
                parameters.append(jnp.concatenate([a.astype(like.dtype) for a in rows]))
            return jax.tree.unflatten(jax.tree.structure(spaces[0]), parameters)

        if not self.saved:
            return space
        sets = tuple(map(joined, self.blocks, packed))
        return product(sets, jax.tree.structure((0,) * len(sets)), packed)

"""Joining the arrays of a point that lie in sets of one kind, and those sets with them."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .affine import Affine, HalfSpace
from .ball import AbstractBall, Ball, L1Ball
from .base import AbstractArraySet, AbstractSet, cast, spread
from .box import Box, NonNegative
from .cone import SecondOrderCone
from .derived import Penalised, Several
from .entropy import Entropy
from .knapsack import BoxHyperplane, CappedSimplex
from .merging import BoundedTerm
from .polyhedron import Polyhedron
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
# These see all their leaves as one vector.
_VECTOR_SETS = Ball, L1Ball, HalfSpace, Affine, Polyhedron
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


def _kind(part: _Part, shapes: list[tuple], flatten: bool) -> tuple[Any, tuple] | None:
    """What parts must share to be joined, and the shape of a row of their block."""
    space, size = part.space, sum(map(math.prod, shapes))
    if not all(0 < math.prod(shape) <= LONGEST for shape in shapes):
        return None
    if type(space) in _VECTOR_SETS:
        own = () if isinstance(space, AbstractBall) else jax.tree.flatten(space)
        form = own and (tuple(map(jnp.shape, own[0])), own[1])
        return (type(space), size, form), ()
    if axes := _axes(space):
        row = shapes[0][len(shapes[0]) - axes[0] :] if flatten else shapes[0]
        return jax.tree.structure(space), row
    return None


def _vector_set(spaces: list, points: list[PyTree], dtype: Any) -> AbstractSet:
    def flat(space: AbstractSet, v: PyTree) -> AbstractSet:
        if isinstance(space, AbstractBall):
            center = ravel_pytree(spread(space.center, v))[0]
            space = eqx.tree_at(lambda ball: ball.center, space, center)
        return cast(space, dtype)

    first, *others = map(flat, spaces, points)
    if not others:
        return first
    return Several(jax.tree.map(lambda *column: jnp.stack(column), first, *others), len(spaces))


def _array_set(spaces: list, shapes: list[tuple], row: tuple, dtype: Any) -> AbstractSet:
    parameters, lacking = [], (_axes(spaces[0]) or [])[1:]
    for n, *column in zip(lacking, *map(jax.tree.leaves, spaces), strict=True):
        whole = map(jnp.broadcast_to, column, (shape[: len(shape) - n] for shape in shapes))
        rows = (a.reshape(-1, *row[: len(row) - n]) for a in whole)
        parameters.append(jnp.concatenate([a.astype(dtype) for a in rows]))
    return jax.tree.unflatten(jax.tree.structure(spaces[0]), parameters)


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
            kind = _kind(part, [shapes[k] for k in part.leaves], flatten)
            groups[kind or (number, None)].append(number)
        blocks = []
        for (_, row), members in groups.items():
            leaves = tuple(k for number in members for k in parts[number].leaves)
            own = row if len(leaves) > 1 else None
            blocks.append(_Block(tuple(members), leaves, parts[members[0]].structure, own))
        return cls(jax.tree.structure(v), shapes, tuple(blocks))

    @property
    def saved(self) -> int:
        """How many arrays fewer the packed point has."""
        return sum(len(block.leaves) - 1 for block in self.blocks if block.row is not None)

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
        leaves = jax.tree.leaves(v)

        def joined(block: _Block, like: PyTree) -> AbstractSet:
            own = [parts[number] for number in block.parts]
            spaces = [part.space for part in own]
            if block.row is None:
                return spaces[0]
            if type(spaces[0]) not in _VECTOR_SETS:
                shapes = [self.shapes[k] for k in block.leaves]
                return _array_set(spaces, shapes, block.row, like.dtype)
            points = [part.structure.unflatten(leaves[k] for k in part.leaves) for part in own]
            return _vector_set(spaces, points, like.dtype)

        if not self.saved:
            return space
        sets = tuple(map(joined, self.blocks, packed))
        return product(sets, jax.tree.structure((0,) * len(sets)), packed)

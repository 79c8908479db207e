"""The whole space, and one set made from a pytree of sets."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util.parts import has_parts
from .base import AbstractSet


class Free(AbstractSet):
    """The whole space, where Π(v) = v: what `None` stands for.

    >>> Free().project(jnp.array([-1.0, 3.0])).tolist()
    [-1.0, 3.0]
    """

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return v

    def admit(self, step: PyTree) -> PyTree:
        return step

    def tangent(self, v: PyTree, d: PyTree, step: PyTree = 1.0) -> PyTree:
        return d


class Product(AbstractSet):
    """The Cartesian product X₁ × X₂ × … of sets.

    `as_set` builds it from a pytree of sets.

    Args:
        parts: a set for each leaf of `structure`.
        structure: the tree definition of a pytree prefix of the point.

    >>> point = {"bias": jnp.array(-1.0), "w": jnp.array([-1.0, 2.0])}
    >>> space = as_set({"bias": None, "w": NonNegative()}, point)
    >>> isinstance(space, Product), space.project(point)["w"].tolist()
    (True, [0.0, 2.0])
    """

    parts: tuple[AbstractSet, ...]
    structure: Any = eqx.field(static=True)

    def split(self, tree: PyTree) -> list[PyTree]:
        """Return the subtree that belongs to each part. A scalar belongs to all."""
        if eqx.is_array_like(tree):
            return [tree] * len(self.parts)
        return self.structure.flatten_up_to(tree)

    def _each(self, method: str, *trees: PyTree) -> list[PyTree]:
        pieces = zip(self.parts, *map(self.split, trees), strict=True)
        return [getattr(part, method)(*arguments) for part, *arguments in pieces]

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.structure.unflatten(self._each("project", v, step))

    def admit(self, step: PyTree) -> PyTree:
        if eqx.is_array_like(step):
            return step
        return self.structure.unflatten(self._each("admit", step))

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.structure.unflatten(self._each("confine", v, step))

    def value(self, v: PyTree) -> Array | float:
        return sum(self._each("value", v), 0.0)

    def tangent(self, v: PyTree, d: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.structure.unflatten(self._each("tangent", v, d, step))

    def minimize_linear(self, g: PyTree) -> PyTree:
        return self.structure.unflatten(self._each("minimize_linear", g))

    def check(self, v: PyTree, name: str) -> None:
        for part, piece, label in zip(self.parts, self.split(v), self.names(name), strict=True):
            part.check(piece, label)

    def names(self, name: str) -> list[str]:
        """Return each part's place under the argument `name`, such as `X['w']`."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.parts))))
        return [name + jax.tree_util.keystr(path) for path, _ in paths]

    @property
    def has_term(self) -> bool:
        return any(part.has_term for part in self.parts)

    @property
    def has_oracle(self) -> bool:
        return all(part.has_oracle for part in self.parts)


class _Point(Free):
    """The space of a subtree without numbers, which has one point."""

    def minimize_linear(self, g: PyTree) -> PyTree:
        return g


def as_set(X: PyTree, like: PyTree, name: str = "X", *, split: bool = False) -> AbstractSet:
    """Return one set over the whole pytree `like`; a `Free` if nothing is constrained.

    Args:
        X: `None`, a set, or a pytree prefix of `like` whose leaves are sets or `None`.
        like: a point.
        name: what errors call X.
        split: allow parts that have no exact projection.

    >>> as_set(None, jnp.zeros(2))
    Free()
    """
    structure: Any
    entries, structure = jax.tree.flatten_with_path(
        X, is_leaf=lambda node: node is None or isinstance(node, AbstractSet)
    )
    try:
        pieces = structure.flatten_up_to(like)
    except (ValueError, TypeError) as error:
        for path, entry in entries:
            check_type(entry, name + jax.tree_util.keystr(path))
        raise ValueError(
            f"{name} must be one set or a pytree prefix of its variable, but it has the structure "
            f"{structure} and the variable has {jax.tree.structure(like)}"
        ) from error
    parts = tuple(
        _part(entry, piece, name + jax.tree_util.keystr(path), split)
        for (path, entry), piece in zip(entries, pieces, strict=True)
    )
    if len(entries) == 1 and entries[0][0] == ():
        return parts[0]
    return product(parts, structure, like)


def product(parts: tuple[AbstractSet, ...], structure: Any, like: PyTree) -> AbstractSet:
    """The product of sets that are ready for the subtrees of `like`; a `Free` if all are."""
    if all(isinstance(part, Free) for part in parts):
        return Free() if _size(like) else _Point()
    return Product(parts, structure)


def _size(tree: PyTree) -> int:
    return sum(jnp.size(leaf) for leaf in jax.tree.leaves(tree))


def _part(entry: Any, like: PyTree, name: str, split: bool) -> AbstractSet:
    if jax.tree.leaves(like):  # a module's functions and flags may stand where `like` has None
        check_type(entry, name)
    if _size(like) == 0:
        return _Point()
    if entry is None:
        return Free()
    if has_parts(like):
        from .complex import prepare  # which needs every other set

        return prepare(entry, like, name, split)
    return entry._prepare(like, name, split)


def check_type(entry: Any, name: str) -> None:
    if entry is None or isinstance(entry, AbstractSet):
        return
    if isinstance(entry, type) and issubclass(entry, AbstractSet):
        advice = f"Call the class: js.sets.{entry.__name__}(...)."
    elif callable(entry):
        advice = "For a projection of your own write js.sets.Projection(fn)."
    elif isinstance(entry, str):
        advice = "Write a set of js.sets, such as js.sets.Simplex() or js.sets.NonNegative()."
    else:
        advice = "For bounds write js.sets.Box(lower, upper)."
    raise TypeError(f"{name} must be a set or None, not {entry!r:.60}. {advice}")


def require_oracle(space: AbstractSet, name: str, user: str) -> None:
    """Raise, naming the part at fault, unless `space` has a linear minimisation oracle."""
    if isinstance(space, Product):
        for part, label in zip(space.parts, space.names(name), strict=True):
            require_oracle(part, label, user)
    elif not space.has_oracle:
        kind = "None, the whole space" if isinstance(space, Free) else f"a {type(space).__name__}"
        raise ValueError(
            f"{user} needs compact sets, but {name} is {kind}, which is unbounded or has no linear "
            "minimisation oracle. Bound it, for example by a Box or a Ball."
        )

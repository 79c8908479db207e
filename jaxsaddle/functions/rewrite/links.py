"""Taking a player's set apart: what is projected on, and what multipliers have to meet."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ... import sets
from ..._util import tree
from ..._util.parts import is_complex, separate
from ...sets import AbstractSet, Free, Intersection, Product
from ...sets.constraints import Rows
from ...sets.merging import is_empty
from ...sets.product import product
from ..complex import OnParts, trace_parts
from ..inputs import as_arguments
from ..tracing import Traced
from .constrained import Constraints

# The way to a block: at each level, a pytree prefix and the number of a leaf in it.
Path = tuple[tuple[Any, int], ...]


def _block(point: PyTree, path: Path) -> PyTree:
    for structure, index in path:
        point = structure.flatten_up_to(point)[index]
    return point


class Link(eqx.Module):
    """Constraints on one block of a player: functions of it, or that it equals its copy."""

    function: Traced | OnParts | None  # gives the constraints as its aux
    path: Path = eqx.field(static=True)
    copy: int | None = eqx.field(static=True)
    written: bool = eqx.field(static=True)  # whether the user wrote the functions

    def __call__(self, own: PyTree, copies: tuple) -> Constraints:
        block = _block(own, self.path)
        if self.function is not None:
            return self.function.with_aux(block, None)[1]
        assert self.copy is not None
        return Constraints(None, tree.sub(block, copies[self.copy]))


class Division:
    """A player's set, divided.

    Attributes:
        home: the set that the player's own variables are projected on.
        links: all that `home` leaves out.
        copies, copy_sets: a copy of a block for each further set or term, and that set.
        empty: for each part of an intersection, whether it holds no point.
    """

    def __init__(self, space: AbstractSet, start: PyTree, fixed: PyTree, name: str):
        self.start, self.fixed = start, fixed
        self.links: list[Link] = []
        self.copies: list[PyTree] = []
        self.copy_sets: list[AbstractSet] = []
        self.empty: list[Any] = []
        self.found = False
        self.home = self._visit(space, (), name, True)

    def _visit(self, space: AbstractSet, path: Path, name: str, at_home: bool) -> AbstractSet:
        """Link what cannot stay at home, and return the rest."""
        block = _block(self.start, path)
        if isinstance(space, Product):
            inner = [
                self._visit(
                    part, (*path, (space.structure, index)), space.names(name)[index], at_home
                )
                for index, part in enumerate(space.parts)
            ]
            return product(tuple(inner), space.structure, block)
        if isinstance(space, Intersection):
            self.found = True
            self.empty += [v for part in space.parts if (v := is_empty(part, block)) is not False]
            kept = [
                self._visit(a, path, name, at_home and i == 0) for i, a in enumerate(space.parts)
            ]
            return kept[0] if kept else Free()
        if isinstance(space, sets.Constraints):
            self.add(space, path, name)
        elif at_home or isinstance(space, Free):
            return space
        else:
            self.links.append(Link(None, path, len(self.copies), False))
            self.copies.append(block)
            self.copy_sets.append(space)
        return Free()

    def add(self, space: sets.Constraints, path: Path, name: str) -> None:
        """Link constraint functions on the block at `path`."""
        block, fixed = _block(self.start, path), _block(self.fixed, path)
        args = (Constraints(space.ineq, space.eq), *as_arguments(space.args))
        try:
            function = trace_parts(_evaluate, (block, None), (fixed, None), args, True)
        except Exception as error:
            shapes = [" ".join(eqx.tree_pformat(v).split()) for v in (block, space.args)]
            error.add_note(
                "The constraints on {} were called with {}, `args` = {}".format(name, *shapes)
            )
            raise
        self.links.append(Link(function, path, None, not isinstance(space, Rows)))
        self.found = True


def _evaluate(u: PyTree, _: None, functions: Constraints, *args: Any) -> tuple[Array, Constraints]:
    """The constraints, and their sum, through which tracing sees their derivative rules."""
    dtype = tree.dtype(separate(eqx.filter(u, eqx.is_inexact_array)))

    def evaluate(name: str, functions: PyTree) -> PyTree:
        def call(function: Callable) -> PyTree:
            values = function(u, *args)
            if values is None:
                raise TypeError(f"`{name}` must return a pytree of arrays, but it returned None")
            return jax.tree.map(
                lambda v: _real(v, name).astype(dtype), separate(values) if name == "eq" else values
            )

        return jax.tree.map(call, functions, is_leaf=callable)

    values = Constraints(*map(evaluate, Constraints._fields, functions))
    return tree.total(values), values


def _real(value: Any, name: str) -> Array:
    if not eqx.is_array_like(value) or is_complex(value):
        raise TypeError(f"`{name}` must return real arrays, not {value!r:.60}")
    if jnp.result_type(value) == jnp.bool_:
        raise TypeError(f"`{name}` must return numbers, not booleans: write a <= b as a - b")
    return jnp.asarray(value)

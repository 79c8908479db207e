"""Turning L into a program whose data are arguments.

Arrays that L closes over then stay out of the compiled loop, and can be differentiated.
"""

import collections
import contextlib
import dataclasses
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._backend import sharding
from ..core.solution import Solution
from .function import AbstractFunction

REMEMBERED = 64


class Traced(AbstractFunction):
    """L as a function of (x, y) alone, with every array it reads as a leaf."""

    constants: list
    args: list
    jaxpr: Any = eqx.field(static=True)
    outputs: Any = eqx.field(static=True)

    def with_aux(self, x: PyTree, y: PyTree) -> tuple[Array, PyTree]:
        inputs = [*jax.tree.leaves((x, y)), *self.args]
        results = sharding.evaluate(self.jaxpr, self.constants, inputs)
        return jax.tree.unflatten(self.outputs, results)

    def __call__(self, x: PyTree, y: PyTree) -> Array:
        return self.with_aux(x, y)[0]

    def restore(self, solution: Solution) -> Solution:
        return dataclasses.replace(solution, aux=self.with_aux(solution.x, solution.y)[1])


class _Entry(NamedTuple):
    captured: list  # keeps alive the objects whose identities the entry relies on
    constants: list
    jaxpr: Any
    outputs: Any


_cache: collections.OrderedDict[tuple, _Entry] = collections.OrderedDict()


def trace(L: Callable, variables: PyTree, fixed: PyTree, args: tuple, has_aux: bool) -> Traced:
    """Trace L at `variables`, the arrays of (x, y); `fixed` holds their other leaves.

    The same function and shapes give the same program object, which `jit` has seen before. It
    is traced anew once a name that L reads has been bound to something else.
    """
    data, static = eqx.partition((L, args), eqx.is_array)
    leaves, structure = jax.tree.flatten(data)
    static_leaves, static_structure = jax.tree.flatten((static, fixed))
    types_ = tuple(map(jax.typeof, [*jax.tree.leaves(variables), *leaves]))
    key = (
        tuple((type(leaf), _hashable(leaf)) for leaf in static_leaves),
        (static_structure, structure, jax.tree.structure(variables), types_),
        (has_aux, jax.enable_x64.value, jax.default_matmul_precision.value),
    )

    def flat(variables: PyTree, leaves: list) -> tuple[Array, PyTree]:
        function, arguments = eqx.combine(jax.tree.unflatten(structure, leaves), static)
        result = function(*eqx.combine(variables, fixed), *arguments)
        value, aux = _split(result, has_aux)
        return value.astype(jnp.result_type(*jax.tree.leaves(variables))), aux

    entry = _cache.pop(key, None)
    if entry is None or not _same(entry.captured, list(_captured(static_leaves, set()))):
        with _full_precision():
            closed, shapes = sharding.make_jaxpr(flat, variables, leaves)
        constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        captured = list(_captured(static_leaves, set()))
        entry = _Entry(captured, constants, closed.jaxpr, jax.tree.structure(shapes))
    if not any(isinstance(c, jax.core.Tracer) for c in entry.constants):
        _cache[key] = entry
        if len(_cache) > REMEMBERED:
            _cache.popitem(last=False)
    return Traced(entry.constants, leaves, entry.jaxpr, entry.outputs)


def _split(result: Any, has_aux: bool) -> tuple[Array, PyTree]:
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("with `has_aux=True`, `L` must return a pair (value, aux)")
    value, aux = result if has_aux else (result, None)
    if not eqx.is_array_like(value):
        hint = "; for a pair (value, aux) pass `has_aux=True`" if isinstance(value, tuple) else ""
        raise TypeError(f"`L` must return a scalar, not a {type(value).__name__}{hint}")
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(f"`L` must return a scalar, not an array of shape {value.shape}")
    if jnp.iscomplexobj(value):
        raise TypeError("`L` must return a real scalar, not a complex one")
    return value, aux


def _full_precision() -> contextlib.AbstractContextManager:
    """Accelerators round the inputs of float32 products by default, which no `tol` survives."""
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return leaf


def _same(old: list, new: list) -> bool:
    def equal(a: Any, b: Any) -> bool:
        plain = isinstance(a, int | float | str | types.MethodType)
        return a is b or (plain and type(a) is type(b) and a == b)

    return len(old) == len(new) and all(map(equal, old, new))


def _captured(objects: list, seen: set[int], depth: int = 4) -> Iterator[Any]:
    """The objects, and what they hold: closures, globals that they name, items and attributes."""
    for item in objects:
        yield item
        if depth and id(item) not in seen:
            seen.add(id(item))
            yield from _captured(_contents(item), seen, depth - 1)


def _contents(item: Any) -> list:
    if isinstance(item, types.FunctionType):
        if (item.__module__ or "").split(".")[0] in ("jax", "numpy", "equinox", "optax"):
            return []
        named = [item.__globals__[n] for n in _names(item.__code__) if n in item.__globals__]
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell is empty.
                named.append(cell.cell_contents)
        return named
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, dict | list):
        values = list(item.values() if isinstance(item, dict) else item)
        return values if len(values) <= 100 else []
    if isinstance(item, type | types.ModuleType | jax.Array | jax.core.Tracer):
        return []
    return list(getattr(item, "__dict__", {}).values())


def _names(code: types.CodeType) -> list[str]:
    inner = [_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    return sum(inner, list(code.co_names))

"""Solving on a mesh whose axes are explicit.

On such a mesh an array's sharding is part of its type, and each operation must say what becomes of
it. The solver leaves that to the compiler instead: it runs with the axes made automatic, and only
the user's function sees the user's types.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import (
    AbstractMesh,
    AxisType,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    use_abstract_mesh,
)
from jaxtyping import Array, PyTree


def _sharding(array: Any) -> NamedSharding:
    return jax.typeof(array).sharding


def _explicit(meshes: list[Any]) -> AbstractMesh | None:
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def explicit_mesh(values: PyTree) -> AbstractMesh | None:
    """The mesh with explicit axes that the arrays in `values` lie on, or that is in force."""
    arrays = [v for v in jax.tree.leaves(values) if isinstance(v, jax.Array)]
    return _explicit([get_abstract_mesh(), *(_sharding(v).mesh for v in arrays)])


def on_one_device(values: PyTree) -> bool:
    def devices(leaf: Any) -> int:
        if isinstance(leaf, jax.core.Tracer):
            return _sharding(leaf).mesh.size
        return len(leaf.sharding.device_set) if isinstance(leaf, jax.Array) else 1

    return all(devices(leaf) <= 1 for leaf in jax.tree.leaves(values))


def loosened(mesh: AbstractMesh) -> AbstractMesh:
    """`mesh` with its explicit axes made automatic."""
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _retype(array: Any, mesh: AbstractMesh, spec: PartitionSpec | None = None) -> Any:
    if not isinstance(array, jax.Array):
        return array
    with use_abstract_mesh(mesh):
        return jax.sharding.reshard(array, spec or PartitionSpec())


def _spec_like(path: tuple, result: Any, inputs: list[tuple[tuple, Array]]) -> PartitionSpec | None:
    """That of the input of the same shape whose path ends most alike, such as in `.x["w"]`."""

    def likeness(entry: tuple[tuple, Array]) -> tuple[int, bool]:
        same = [a == b for a, b in zip(path[::-1], entry[0][::-1], strict=False)]
        return [*same, False].index(False), any(_sharding(entry[1]).spec)

    alike = [entry for entry in inputs if entry[1].shape == getattr(result, "shape", None)]
    return _sharding(max(alike, key=likeness)[1]).spec if alike else None


def automatic(function: Callable) -> Callable:
    """Run `function` with automatic axes. Its results are sharded like its arguments."""

    @functools.wraps(function)
    def call(*arguments: PyTree, **options: Any) -> PyTree:
        mesh = explicit_mesh(arguments)
        if mesh is None:
            return function(*arguments, **options)
        inputs = jax.tree.leaves_with_path(eqx.filter(arguments, eqx.is_array))
        inner = loosened(mesh)
        with use_abstract_mesh(inner):
            results = function(*jax.tree.map(lambda v: _retype(v, inner), arguments), **options)
        return jax.tree.map_with_path(
            lambda path, v: _retype(v, mesh, _spec_like(path, v, inputs)), results
        )

    return call


def make_jaxpr(function: Callable, *arguments: PyTree) -> tuple[Any, PyTree]:
    """Trace with the user's types or, if they leave a sharding open, with automatic axes."""
    try:
        return jax.make_jaxpr(function, return_shape=True)(*arguments)
    except Exception:
        if explicit_mesh(arguments) is not None:
            with contextlib.suppress(Exception):  # The first error is the one to mend.
                return jax.make_jaxpr(automatic(function), return_shape=True)(*arguments)
        raise


def evaluate(jaxpr: Any, constants: list, inputs: list) -> list:
    """Evaluate a traced function with the types that it was traced at."""
    types = [v.aval.sharding for v in (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)]
    mesh, outer = _explicit([t.mesh for t in types]), get_abstract_mesh()
    if mesh is None or outer != loosened(mesh):
        return jax.core.eval_jaxpr(jaxpr, constants, *inputs)
    # What was traced under `automatic` reads its constants as they come.
    is_loose = lambda eqn: any(v.aval.sharding.mesh == outer for v in eqn.outvars)
    loose = {id(v) for eqn in filter(is_loose, jaxpr.eqns) for v in eqn.invars}
    pairs = zip([*constants, *inputs], [*jaxpr.constvars, *jaxpr.invars], strict=True)
    typed = [
        a
        if id(v) in loose and v.aval.sharding.mesh.empty
        else _retype(a, mesh, v.aval.sharding.spec)
        for a, v in pairs
    ]
    with use_abstract_mesh(mesh):
        results = jax.core.eval_jaxpr(jaxpr, typed[: len(constants)], *typed[len(constants) :])
    return [_retype(v, outer) for v in results]

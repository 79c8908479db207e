"""Telling whether two runs of the same shapes are of one problem, by L's values at a few points.

A file cannot hold L, and a hash of its jaxpr or its data would change with JAX's version and with
the machine's rounding. Values at projected points do not, and they cover the sets too.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._backend.compiler import jit
from ..._backend.sharding import automatic
from ..._util import tree
from ...core.problem import AbstractProblem, Point
from ...core.run import Run
from ...functions.rewrite.split import Split
from .errors import another_problem

# How far the points lie from the run's best one, in units of 1 + its size. Files hold the values.
REACHES = 0.01, -0.1, 0.5, -1.0, 3.0, -10.0
# The relative difference that another machine's rounding may make, by the bytes of a float.
ROUNDING = {4: 1e-3, 8: 1e-6}


def runs(state: PyTree) -> dict[str, Run]:
    """The runs in `state` by their paths, but for batches of them."""
    nodes = jax.tree.leaves_with_path(state, is_leaf=lambda node: isinstance(node, Run))
    single = lambda node: isinstance(node, Run) and node.state.steps.ndim == 0
    return {jax.tree_util.keystr(path): node for path, node in nodes if single(node)}


@automatic
def _values(problem: AbstractProblem, center: Point) -> Float[Array, " reaches"]:
    def value(reach: Array) -> Array:
        def moved(v: Array) -> Array:
            uneven = 1 + jnp.sin(jnp.arange(v.size, dtype=v.dtype) % 1000).reshape(v.shape) / 2
            return v + reach * uneven * (1 + jnp.abs(v))

        x, y = tree.map(moved, center)
        return AbstractProblem.value(problem, Point(problem.X.project(x), problem.Y.project(y)))

    return jax.lax.map(value, jnp.array(REACHES, tree.dtype(center)))


def _of(problem: AbstractProblem, run: Run) -> np.ndarray:
    return np.asarray(jit(_values)(problem, run.state.best))


def of_runs(state: PyTree) -> dict[str, list[float]]:
    return {name: _of(run.task.problem, run).tolist() for name, run in runs(state).items()}


def _differ(ours: np.ndarray, theirs: Any) -> bool:
    finite, tol = np.abs(ours[np.isfinite(ours)]), ROUNDING[ours.itemsize]
    usual = np.median(finite) if finite.size else 0  # One value may be small by cancellation.
    return not np.allclose(ours, theirs, tol, tol * usual, equal_nan=True)


def _is_split(node: Any) -> bool:
    return isinstance(node, Split)


def _given(given: Any, loaded: Any) -> Any:
    """The data of `like`, where it is not blank and does not depend on the start."""
    if _is_split(given):
        own = jax.tree.map(_given, given, loaded)
        return dataclasses.replace(own, scale=loaded.scale, units=loaded.units)
    blank = isinstance(given, jax.ShapeDtypeStruct) or (
        isinstance(given, jax.Array | np.ndarray)
        and jnp.issubdtype(given.dtype, jnp.number)
        and not np.any(np.asarray(given))
    )
    return loaded if blank else given


def check(state: PyTree, saved: dict[str, list[float]], like: PyTree) -> None:
    """Raise unless each loaded run has the fingerprint that was `saved`, and that of `like`."""
    for (name, run), template in zip(runs(state).items(), runs(like).values(), strict=True):
        problem = run.task.problem
        ours = _of(problem, run)
        if name in saved and _differ(ours, saved[name]):
            raise another_problem(f"`like{name}` has the shapes of its run, but another L or set")
        given = jax.tree.map(_given, template.task.problem, problem, is_leaf=_is_split)
        if _differ(ours, _of(given, run)):
            advice = "pass `same_data=False` to go on with the file's"
            raise another_problem(f"its run has other data than `like{name}`; {advice}")

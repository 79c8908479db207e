"""Choosing the precision of a program's solve, posing it and running it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..loop import Task
from ..method.base import AbstractSolver
from ..options import make_task
from ..problem import Point
from ..run import is_traced
from . import factored, fusion, inputs
from .data import Data, pose
from .matrix import entries

# Posing a program with fewer entries than this takes far less time than optimising that code.
SMALL = 200_000


def _start(value: Any, name: str, size: int, each: str) -> Array | None:
    if value is None:
        return None
    start = inputs.vector(value, name, size, each)
    inputs.require_finite(start, name)
    return start


def _dtype(data: Data) -> np.dtype:
    return inputs.common_dtype(data[:7])  # All but the offset.


def prepare(
    data: Data,
    solver: AbstractSolver,
    tol: ArrayLike | None,
    max_steps: ArrayLike,
    x0: Any,
    y0: Any,
) -> tuple[Task, Point]:
    """The task and its start, in the data's dtype as far as JAX now allows it."""
    dtype, (m, n) = jax.dtypes.canonicalize_dtype(_dtype(data)), data.A.shape
    x0, y0 = _start(x0, "x0", n, "variable"), _start(y0, "y0", m, "row")
    size = m + n + sum(entries(matrix).size for matrix in (data.A, data.Q) if matrix is not None)
    problem, start = fusion.jit(pose, size > SMALL)(data, x0, y0, dtype)
    return make_task(problem, solver, tol, max_steps, dtype), start


def solve(
    data: Data,
    solver: AbstractSolver,
    tol: ArrayLike | None,
    max_steps: ArrayLike,
    x0: Any,
    y0: Any,
    metric: str,
    options: dict[str, Any],
) -> Any:
    """Solve, with float64 switched on for the while if the data needs it."""

    def run() -> Any:
        return factored.run(data, *prepare(data, solver, tol, max_steps, x0, y0), metric, options)

    narrowed = _dtype(data) == np.float64 and not jax.config.jax_enable_x64  # type: ignore
    if not narrowed or is_traced(data, tol, max_steps, x0, y0):
        return run()
    with jax.enable_x64(True):
        # Outside this block, arithmetic on JAX's arrays would fall back to float32.
        return jax.tree.map(np.asarray, run())

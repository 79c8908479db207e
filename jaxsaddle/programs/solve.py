"""Choosing the precision of a program's solve, posing it and running it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._backend import compiler, heap
from .._util.checks import is_traced
from ..core.loop import Task
from ..core.options import make_task
from ..core.problem import Point
from ..core.run import Run
from ..core.solver import AbstractSolver
from ..linalg.sparse.matrix import as_saved, entries
from . import compilation, factored, inputs
from .data import Data, pose

# Posing a program with fewer entries than this takes far less time than optimising that code.
SMALL = 200_000


class Call(NamedTuple):
    """The arguments that `solve` and `init` share."""

    solver: AbstractSolver
    tol: ArrayLike | None
    max_steps: ArrayLike
    x0: Any
    y0: Any


def _start(value: Any, name: str, size: int, each: str) -> Array | None:
    if value is None:
        return None
    start = inputs.vector(value, name, size, each)
    inputs.require_finite(start, name)
    return start


def _dtype(data: Data) -> np.dtype:
    return inputs.common_dtype(data[:7])  # All but the offset.


def prepare(
    data: Data, call: Call, precompile: Callable[[Task, Point], None] = lambda *_: None
) -> tuple[Task, Point]:
    """The task and its start, in the data's dtype as far as JAX now allows it.

    If posing has to compile, `precompile` is called meanwhile with their shapes.
    """
    dtype, (m, n) = jax.dtypes.canonicalize_dtype(_dtype(data)), data.A.shape
    x0, y0 = _start(call.x0, "x0", n, "variable"), _start(call.y0, "y0", m, "row")
    size = m + n + sum(entries(matrix).size for matrix in (data.A, data.Q) if matrix is not None)

    def with_task(posed: tuple) -> tuple[Task, Point]:
        return make_task(posed[0], call.solver, call.tol, call.max_steps, dtype), posed[1]

    def meanwhile(shapes: tuple) -> None:
        precompile(*with_task(shapes))
        heap.release(size, data)  # Or posing would come on top of what the compiler left.

    heap.release(size, data)
    posed = compiler.jit(pose, "kernels" if size > SMALL else "once")(
        data, x0, y0, dtype, meanwhile=meanwhile
    )
    heap.release(size, posed)
    return with_task(posed)


def begin(data: Data, call: Call, metric: str, history: bool) -> Run:
    """A run. A saved one loads only into arrays of its own shapes, so these never change."""
    data = data._replace(Q=as_saved(data.Q), A=as_saved(data.A))
    task, start = prepare(data, call)
    return Run.begin(*factored.first_stage(data, task, start, metric), history)


def to_end(data: Data, call: Call, metric: str, options: dict[str, Any]) -> Any:
    """Solve, with float64 switched on for the while if the data needs it."""

    def precompile(task: Task, start: Point) -> None:
        if metric != "factored" and factored.first_factor(data, task, metric) is None:
            compilation.precompile(task, start, options)

    def run() -> Any:
        task, start = prepare(data, call, precompile)
        return factored.run(data, task, start, metric, options)

    narrowed = _dtype(data) == np.float64 and not jax.config.jax_enable_x64  # type: ignore
    if not narrowed or is_traced(data, call[1:]):
        return run()
    with jax.enable_x64(True):
        # Outside this block, arithmetic on JAX's arrays would fall back to float32.
        return jax.tree.map(np.asarray, run())

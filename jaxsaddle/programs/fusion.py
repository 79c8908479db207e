"""A faster compilation for programs that are solved on the CPU, outside `jit`.

XLA's older emitters compile these many small loops in half the time, and the solver's loop runs
twice as fast as one kernel. Neither is a stable interface. So both are used only with the releases
that they were tested on, and if XLA refuses them the ordinary compilation takes over.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jaxtyping import PyTree

from .. import run
from ..loop import Task
from ..method.adaptive import Adaptive
from ..method.classic import Classic
from ..method.perturbations import GradientStep
from ..problem import Point
from .kernel import fusing
from .problem import ProgramProblem

TESTED_RELEASES = ("0.10.",)
# Past this many numbers, a step gains from threads if there are more than a few cores, and a sum
# in float32 has to be taken pairwise.
MOST_NUMBERS, FEW_CORES = 3_000_000, 4

_ARRAYS = (jax.Array, np.ndarray, np.generic)
# A kernel can call no library and no thread pool, and its sums vectorise as they are. Hoisting
# out of loops would only add kernels to compile and vectors to hold.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,cpu-parallel-task-assigner,while-loop-invariant-code-motion"
    ),
}


def _suits(arrays: list) -> bool:
    """Whether the arrays are known, on one CPU device and better off on one thread."""
    if jax.default_backend() != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    if run.is_traced(arrays) or not jaxlib.version.__version__.startswith(TESTED_RELEASES):
        return False
    spread = any(hasattr(a.sharding, "mesh") for a in arrays if isinstance(a, jax.Array))
    if spread or sum(a.size for a in arrays) <= MOST_NUMBERS:
        return not spread
    return (os.cpu_count() or 1) <= FEW_CORES and all(a.dtype != np.float32 for a in arrays)


@functools.cache
def jit(function: Callable, optimize: bool = True) -> Callable:
    """`eqx.filter_jit` for a function that returns arrays, in the faster way where that suits.

    Without `optimize` it compiles in a third of the time and runs several times as long.
    """
    options = _OPTIONS if optimize else _OPTIONS | {"xla_backend_optimization_level": 0}
    plain, refused = eqx.filter_jit(function), False

    @functools.partial(jax.jit, static_argnums=(1, 2), compiler_options=options)
    def fused(arrays: list, others: tuple, structure: Any) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in others]
        with fusing(True):
            return function(*structure.unflatten(leaves))

    def call(*arguments: PyTree) -> PyTree:
        nonlocal refused
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        if not refused and _suits(arrays):
            others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
            try:
                return fused(arrays, others, structure)
            except jax.errors.JaxRuntimeError:
                refused = True
        return plain(*arguments)

    return call


def run_task(task: Task, start: Point, **options: Any) -> Any:
    """`run.run_task`, by way of `jit` above if the steps are those known to fit in a kernel."""
    solver = task.solver
    classic = type(solver) is Classic and type(solver.perturbation) is GradientStep
    usual = (classic or type(solver) is Adaptive) and type(task.problem) is ProgramProblem
    if usual and not options.get("history") and options.get("adjoint") is None:
        options["jit"] = jit
    return run.run_task(task, start, **options)

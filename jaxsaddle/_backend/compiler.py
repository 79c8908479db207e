"""A faster compilation for programs that are solved on the CPU, outside `jit`.

XLA's older emitters compile these many small loops in half the time, and a small program runs
twice as fast in a few large kernels. Neither is a stable interface. So both are used only with the
releases that they were tested on, and if XLA refuses them the ordinary compilation takes over.
"""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jaxtyping import PyTree

from .._util.checks import is_traced
from .kernel import fusing, serial

TESTED_RELEASES = ("0.10.",)
# Past this many numbers, a step gains from threads, and a sum in float32 has to be taken pairwise.
MOST_NUMBERS = 3_000_000

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)


def _options(one_thread: bool, optimize: bool) -> dict[str, Any]:
    # A kernel can call no library and no thread pool, and sums vectorise as they are. Hoisting
    # out of loops would only add kernels to compile and vectors to hold.
    passes = ["tree_reduction_rewriter", "while-loop-invariant-code-motion"]
    passes += ["cpu-parallel-task-assigner"] if one_thread else []
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 4,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": ",".join(passes),
        # These loops gain nothing from higher levels.
        "xla_backend_optimization_level": int(optimize),
        "xla_llvm_disable_expensive_passes": True,
    }


def _is_small(arrays: list) -> bool:
    return sum(a.size for a in arrays) <= MOST_NUMBERS


def _suits(arrays: list) -> bool:
    """Whether the arrays are known, on one CPU device, and safe to sum in order."""
    if jax.default_backend() != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    if is_traced(arrays) or not jaxlib.version.__version__.startswith(TESTED_RELEASES):
        return False
    if any(hasattr(a.sharding, "mesh") for a in arrays if isinstance(a, jax.Array)):
        return False
    return _is_small(arrays) or all(a.dtype != np.float32 for a in arrays)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Unchanged:
    """Stands for an index array that is returned as it came, which `jit` would copy.

    Only a layout's indices, the uint32 arrays, are spared so: other arguments may be NumPy's, and
    the copy is what puts them on the device.
    """

    position: int


def _restore(results: PyTree, arrays: list) -> PyTree:
    unchanged = lambda node: isinstance(node, _Unchanged)
    restore = lambda node: arrays[node.position] if unchanged(node) else node
    return jax.tree.map(restore, results, is_leaf=unchanged)


def _compile_beside(lowered: jax.stages.Lowered, other_work: Callable[[], None]) -> None:
    """Fill `jit`'s cache from a second thread. XLA lets go of Python's lock while it compiles."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def compile() -> None:
        with jax.enable_x64(x64):  # Each thread has its own, and it is part of the cache key.
            lowered.compile()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(compile)  # An error comes up again in the call itself.
        other_work()


class _Jitted:
    def __init__(self, function: Callable, optimize: bool):
        self.plain, self.refused, self.traces = eqx.filter_jit(function), False, 0

        def fused(arrays: list, others: tuple, structure: Any) -> PyTree:
            self.traces += 1
            remaining = iter(arrays)
            leaves = [next(remaining) if leaf is None else leaf for leaf in others]
            with fusing(True), serial(_is_small(arrays)):
                results = function(*structure.unflatten(leaves))
            indices = {id(a): _Unchanged(i) for i, a in enumerate(arrays) if a.dtype == np.uint32}
            return jax.tree.map(lambda result: indices.get(id(result), result), results)

        self.fused = {
            small: jax.jit(fused, static_argnums=(1, 2), compiler_options=_options(small, optimize))
            for small in (False, True)
        }

    def _fast(self, arguments: tuple, use: Callable[[Any, tuple], PyTree]) -> PyTree | None:
        """`use` the fused function and its arguments; `None` if that way does not suit."""
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        if self.refused or not _suits(arrays):
            return None
        others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        try:
            return use(self.fused[_is_small(arrays)], (arrays, others, structure))
        except jax.errors.JaxRuntimeError:
            self.refused = True
            return None

    def __call__(self, *arguments: PyTree, meanwhile: Callable | None = None) -> PyTree:
        """If the call has to compile, `meanwhile` runs beside that, on the results' shapes."""

        def call(fused: Any, flat: tuple) -> PyTree:
            if meanwhile is not None:
                before, traced = self.traces, fused.trace(*flat)
                if self.traces > before:
                    shapes = _restore(traced.out_info, flat[0])
                    _compile_beside(traced.lower(), lambda: meanwhile(shapes))
            return _restore(fused(*flat), flat[0])

        results = self._fast(arguments, call)
        return self.plain(*arguments) if results is None else results

    def compile(self, *arguments: PyTree) -> None:
        """Get ready for a call with arrays of these shapes, if it will take the faster way."""
        self._fast(arguments, lambda fused, flat: fused.lower(*flat).compile())


@functools.cache
def jit(function: Callable, optimize: bool = True) -> _Jitted:
    """`eqx.filter_jit` for a function that returns arrays, in the faster way where that suits.

    Without `optimize` it compiles in a third of the time and runs several times as long.
    """
    return _Jitted(function, optimize)

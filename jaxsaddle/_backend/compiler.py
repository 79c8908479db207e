"""`jit` with a bounded cache, and with the options under which XLA compiles a solve quickly.

A solve is many small loops. On a CPU, XLA's older emitters compile them in half the time, and a
small program runs twice as fast in a few large kernels. Those emitters do not vectorise a loop that
overwrites its operand, but whole solves are about as fast. None of this is a stable interface, so
the back end is asked which options it accepts. Options apply only outside `jit` and `grad`.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PyTree

from .._util.checks import is_differentiated, is_staged, is_traced
from .._util.sums import LONGEST
from .jaxprs import equations, longest_sum
from .kernel import fusing, serial
from .precision import full_precision
from .staging import lean

# Compiled programs kept. Each holds megabytes and hundreds of memory maps, and LLVM aborts once a
# process has used up Linux's 65,530.
REMEMBERED = 64
# Past this many numbers, a step gains from threads, and a sum in float32 has to be taken pairwise.
MOST_NUMBERS = 3_000_000
# With no array larger than this, code that is not optimised takes microseconds a step, and compiles
# in half the time.
TINY = 64
# The name of a scope whose code runs so seldom that its arrays may be larger.
SELDOM = "jaxsaddle_seldom"

# "general" suits any code. "kernels" is for code that is known to fit `kernel.as_kernel`, and
# "once" is the same unoptimised: it compiles in a third of the time and runs several times as long.
# "brief" is for any code that will not run long: "once" if it is tiny, else "general".
Style = Literal["general", "kernels", "once", "brief"]

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_cache: collections.OrderedDict[Any, Any] = collections.OrderedDict()


def _is_hurried() -> bool:
    try:
        return bool(jax.config.read("jax_disable_most_optimizations"))
    except AttributeError:  # This JAX has no such flag.
        return False


def _options(style: Style, one_thread: bool, pairwise: bool) -> dict[str, Any]:
    optimised = style != "once" and not _is_hurried()
    quick: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        # Code that is not optimised takes longer to split than a second thread saves.
        "xla_cpu_parallel_codegen_split_count": 4 if optimised else 1,
        "xla_llvm_disable_expensive_passes": True,
        # These loops gain nothing from higher levels.
        "xla_backend_optimization_level": int(optimised),
    }
    if not optimised:  # Only LLVM's optimiser would read these notes.
        notes = "alias_scope", "noalias", "invariant_load"
        quick |= {f"xla_llvm_enable_{note}_metadata": False for note in notes}
        # A function that is called in several places is then simplified and fused only once.
        quick["xla_cpu_opt_preset"] = "CPU_OPT_PRESET_FAST_COMPILE"
    # Reductions vectorise as they are. As a tree each takes three or four kernels in place of one.
    passes = [] if pairwise else ["tree_reduction_rewriter"]
    if style == "general":
        return quick | {"xla_disable_hlo_passes": ",".join(passes)}
    # A kernel can call no library and no thread pool. Hoisting out of loops would only add kernels
    # to compile and vectors to hold.
    passes += ["while-loop-invariant-code-motion"]
    passes += ["cpu-parallel-task-assigner"] if one_thread else []
    passes += ["small-while-loop-hoisting"] if style == "once" else []
    return quick | {
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": ",".join(passes),
    }


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of `options` with which the back end compiles an empty program."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        singly = [_accepted((option,)) for option in options] if len(options) > 1 else []
        return {name: value for option in singly for name, value in option.items()}
    return dict(options)


def _takes_options(arrays: list) -> bool:
    """Whether the call runs at once, on one CPU device. JAX refuses options within another `jit`,
    where the linear part of a derivative may yet end up."""
    if jax.default_backend() != "cpu" or jax.config.jax_disable_jit or is_staged():  # type: ignore[attr-defined]
        return False
    if is_traced(arrays):
        return jax.device_count() == 1 and not is_differentiated(arrays)
    return not any(hasattr(a.sharding, "mesh") for a in arrays if isinstance(a, jax.Array))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A result that is no array."""

    value: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Unchanged:
    """Stands for an index array that is returned as it came, which `jit` would copy.

    Only a layout's indices, the uint32 arrays, are spared so: other arguments may be NumPy's, and
    the copy is what puts them on the device.
    """

    position: int


def _restore(results: tuple[_Static, list], arrays: list) -> PyTree:
    """The results from their structure and their leaves. Modules are slow to build twice."""

    def restore(node: Any) -> Any:
        if isinstance(node, _Unchanged):
            return arrays[node.position]
        return node.value if isinstance(node, _Static) else node

    return jax.tree.unflatten(results[0].value, map(restore, results[1]))


@lean()
def _is_tiny(jitted: Any, arrays: list) -> bool:
    usual = equations(jitted.trace(arrays).jaxpr.jaxpr, without=SELDOM)
    made = (v.aval for eqn in usual for v in eqn.outvars)
    return all(getattr(aval, "size", 0) <= TINY for aval in made)


@lean()
def _needs_pairwise_sums(function: Callable, arrays: list) -> bool:
    """L may add up far more numbers than it is given, as when it compares all pairs."""
    return longest_sum(jax.jit(function).trace(arrays).jaxpr.jaxpr) > LONGEST


def _compile_beside(lowered: jax.stages.Lowered, other_work: Callable[[], None]) -> None:
    """Fill `jit`'s cache from a second thread. XLA lets go of Python's lock while it compiles."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def compile() -> None:
        with jax.enable_x64(x64):  # Each thread has its own, and it is part of the cache key.
            lowered.compile()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(compile)  # An error comes up again in the call itself.
        other_work()


@dataclasses.dataclass(frozen=True)
class Jitted:
    """`function` compiled. Leaves of its arguments and results that are no arrays are static."""

    function: Callable
    style: Style

    def _find(self, arguments: tuple) -> tuple[Any, list, bool]:
        """The jitted function of the arrays alone, the arrays, and whether it is new."""
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        others = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
        small, style = sum(a.size for a in arrays) <= MOST_NUMBERS, self.style
        tuned, tiny = _takes_options(arrays), all(a.size <= TINY for a in arrays)
        summable = small or all(a.dtype != np.float32 for a in arrays)
        if not (tuned and summable and (tiny or style != "brief")) or is_traced(arrays):
            style = "general"
        types = tuple((a.shape, a.dtype) for a in arrays)
        form = self.function, tuned, _is_hurried(), structure, others, types
        if (found := _cache.get((style, form))) is not None:
            _cache.move_to_end((style, form))
            return found, arrays, False
        kernels, function = style in ("kernels", "once"), self.function

        def solve(arrays: list) -> PyTree:
            remaining = iter(arrays)
            leaves = [next(remaining) if leaf is None else leaf[1] for leaf in others]
            with fusing(kernels), serial(kernels and small), full_precision():
                results = function(*jax.tree.unflatten(structure, leaves))
            same = {id(a): _Unchanged(i) for i, a in enumerate(arrays) if a.dtype == np.uint32}
            wrap = lambda r: same.get(id(r), r) if isinstance(r, _ARRAYS) else _Static(r)
            flat, treedef = jax.tree.flatten(results)
            return _Static(treedef), list(map(wrap, flat))

        def compiled(style: Style) -> Any:
            pairwise = tuned and style == "general" and _needs_pairwise_sums(solve, arrays)
            options = _accepted(tuple(_options(style, small, pairwise).items())) if tuned else None
            return jax.jit(solve, compiler_options=options)

        found = compiled("once" if style == "brief" else style)
        if style == "brief" and not _is_tiny(found, arrays):
            found = _cache.setdefault(("general", form), compiled("general"))
        _cache[style, form] = found
        while len(_cache) > REMEMBERED:
            _cache.popitem(last=False)[1].clear_cache()
        return found, arrays, True

    def __call__(self, *arguments: PyTree, meanwhile: Callable | None = None) -> PyTree:
        """If the call has to compile, `meanwhile` runs beside that, on the results' shapes."""
        jitted, arrays, new = self._find(arguments)
        if not (new and _takes_options(arrays)):
            return _restore(jitted(arrays), arrays)
        with lean():
            if meanwhile is not None and not is_traced(arrays):
                traced = jitted.trace(arrays)
                shapes = _restore(traced.out_info, arrays)
                _compile_beside(traced.lower(), lambda: meanwhile(shapes))
            return _restore(jitted(arrays), arrays)

    def compile(self, *arguments: PyTree) -> None:
        """Get ready for a call with arrays of these shapes."""
        jitted, arrays, _ = self._find(arguments)
        jitted.lower(arrays).compile()


def jit(function: Callable, style: Style = "general") -> Jitted:
    return Jitted(function, style)


def jit_kernels(function: Callable) -> Jitted:
    return Jitted(function, "kernels")


def briefly(function: Callable) -> Jitted:
    return Jitted(function, "brief")

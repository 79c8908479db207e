"""Compiling a part of the loop into one CPU kernel, or apart from the rest.

XLA's CPU back end makes a kernel of every fused operation and dispatches them one by one. When a
step takes microseconds, that is half of its time. A call that is marked as small, as XLA itself
marks tiny loops, becomes a single function instead. That also keeps the work on one core: XLA hands
operations to another thread whenever more than a few are ready.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, PyTree

# Whether the code being traced is compiled by `jit_kernels`, and whether it runs on one thread.
# Both are part of `jit`'s cache key.
fusing, serial = jax.make_user_context(False), jax.make_user_context(False)

# What a kernel is known to take. It can hold no scatter, no sort and no call of a library.
_PLAIN = frozenset(
    """abs add add_any and argmax argmin broadcast_in_dim clamp clz
    concatenate cond convert_element_type copy cos cosh custom_jvp_call div
    dot_general dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    unvmap_any unvmap_max while xor""".split()  # noqa: SIM905
)


def fits(jaxpr: Jaxpr, largest: int) -> bool:
    """Whether `jaxpr` can be one kernel, and makes no array of over `largest` numbers."""
    return all(
        eqn.primitive.name in _PLAIN
        and all(getattr(v.aval, "size", largest + 1) <= largest for v in eqn.outvars)
        and all(fits(inner, largest) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def as_kernel(function: Callable[[], PyTree]) -> PyTree:
    """Call `function`, as one kernel if we are `serial`. It must hold no scatter."""
    return one_kernel(function) if serial.value else function()


def one_kernel(function: Callable[[], PyTree]) -> PyTree:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    # XLA aborts on a parameter that nothing uses. So each one is handed back through a barrier,
    # and the empty ones, which XLA would replace with constants, are not passed at all.
    @jax.jit
    def kernel(passed: list[Array | None]) -> tuple[list[Array], list[Array | None]]:
        pairs = zip(passed, traced.consts, strict=True)
        constants = [jnp.zeros(c.shape, c.dtype) if p is None else p for p, c in pairs]
        return jax.lax.optimization_barrier((jax.core.eval_jaxpr(traced.jaxpr, constants), passed))

    def mark(result: Array) -> Array:
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    results = kernel([c if c.size else None for c in traced.consts])
    outputs, _ = jax.lax.optimization_barrier(jax.tree.map(mark, results))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def apart(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Call `function` so that XLA stores its result. It would fuse right across a barrier."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")

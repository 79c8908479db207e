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
from jaxtyping import Array, PyTree

from .sharding import on_one_device

# An array of this many numbers takes far longer to read than a call takes.
LARGE = 2**16

# Whether the code being traced is compiled by `jit_kernels`, and whether it runs on one thread.
# Both are part of `jit`'s cache key.
fusing, serial = jax.make_user_context(False), jax.make_user_context(False)


def as_kernel(function: Callable[[], PyTree]) -> PyTree:
    """Call `function`, as one kernel if we are `serial`. It can hold no scatter or sort."""
    if not serial.value:
        return function()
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


def stored(values: PyTree, least: int = LARGE) -> PyTree:
    """`values`, of which XLA must store those with at `least` so many entries.

    It would compute one again for each use, and for each point of a stencil, and copy the arrays
    that it is made of if they are overwritten meanwhile.
    """
    if not on_one_device(values):
        return values
    return jax.tree.map(lambda v: apart(jnp.copy, v) if v.size >= least else v, values)

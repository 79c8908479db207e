"""Running a batch in groups, one after another, where that is faster than all in step.

On a CPU a small group keeps its arrays in the cache, and waits for no member outside it. A group of
one also restarts only when it is due to. The work space is that of one group, not of the batch.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._backend.kernel import fusing
from .._util import tree

# A member with fewer numbers of its own gains more from vectorising over a group.
LARGE = 5000
# The numbers that the members of a group take and return.
GROUP = 2**17


def by_groups(function: Callable[[], PyTree], alone: bool = False) -> PyTree:
    """Return `function()`, which must read nothing that has a derivative.

    With `alone`, a `vmap` runs the members one by one, whatever their size or the back end.
    """
    if fusing.value:  # Kernels are compiled only outside every transformation.
        return function()
    if (jax.default_backend() != "cpu" and not alone) or jax.device_count() > 1:
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def run(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    def run_batch(count: int, batched: list[list[bool]], inputs: list[Array]) -> tuple[list, list]:
        own = {i: jnp.asarray(v) for i, v in enumerate(inputs) if batched[0][i]}
        shared = [v for i, v in enumerate(inputs) if i not in own]

        def member(own: dict[int, Array]) -> list[Array]:
            return run([own.get(i, v) for i, v in enumerate(inputs)])

        taken = sum(math.prod(v.shape[1:]) for v in own.values())
        width = 1 if alone else _width(taken, tree.size(shapes), tree.size(shared))
        outputs = _map(member, own, count, width)
        return outputs, [True] * len(outputs)

    batchable = jax.custom_batching.custom_vmap(run)
    batchable.def_vmap(run_batch)
    # A rule of our own would hide the name of the batch's axis from the function, and reorder what
    # it prints.
    chosen = run if closed.effects else batchable
    return jax.tree.unflatten(jax.tree.structure(shapes), chosen(list(closed.consts)))


def _width(taken: int, returned: int, shared: int) -> int:
    """The members in a group. A matrix that they share is better applied to many at once."""
    if taken > max(LARGE, shared):
        return 1
    return max(max(GROUP, shared) // max(taken + returned, 1), 1)


def _map(member: Callable, own: PyTree, count: int, width: int) -> list[Array]:
    """`lax.map(member, own, batch_size=width)` would compile a last, narrower group apart."""
    if width == 1:
        return jax.lax.map(member, own)
    if jax.export.is_symbolic_dim(count) or width >= count:
        return jax.vmap(member)(own)
    groups = -(-count // width)
    width = -(-count // groups)
    # The last group is filled with copies of the last member.
    places = jnp.minimum(jnp.arange(groups * width), count - 1).reshape(groups, width)
    outputs = jax.lax.map(lambda i: jax.vmap(member)(tree.map(lambda v: v[i], own)), places)
    return [v.reshape(groups * width, *v.shape[2:])[:count] for v in outputs]

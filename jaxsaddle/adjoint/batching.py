"""Running the members of a batch one after another, where that is faster than in step.

On a CPU, a large member that is solved alone keeps its matrices in the cache, restarts only when
it is due to, and waits for no other.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from .._backend.kernel import fusing
from .._util import tree

# A member with fewer numbers of its own gains more from vectorising over the batch.
LARGE = 5000


def member_by_member(function: Callable[[], PyTree], always: bool = False) -> PyTree:
    """Return `function()`, which must read nothing that has a derivative."""
    if fusing.value:  # Kernels are compiled only outside every transformation.
        return function()
    if (jax.default_backend() != "cpu" and not always) or jax.device_count() > 1:
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def run(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    def run_batch(count: int, batched: list[list[bool]], inputs: list[Array]) -> tuple[list, list]:
        own = {i: v for i, v in enumerate(inputs) if batched[0][i]}
        shared = [v for i, v in enumerate(inputs) if i not in own]

        def member(own: dict[int, Array]) -> list[Array]:
            return run([own.get(i, v) for i, v in enumerate(inputs)])

        # A matrix that the members share is better applied to all of them at once.
        alone = always or tree.size(own) > count * max(LARGE, tree.size(shared))
        outputs = jax.lax.map(member, own) if alone else jax.vmap(member)(own)
        return outputs, [True] * len(outputs)

    batchable = jax.custom_batching.custom_vmap(run)
    batchable.def_vmap(run_batch)
    return jax.tree.unflatten(jax.tree.structure(shapes), batchable(list(closed.consts)))

"""Keeping `lax.cond` out of the linear part of a derivative rule.

Under `grad(vmap(...))` such a rule is batched before it is transposed. JAX batches a `cond` by
putting `stop_gradient` on its operands, and that has no transpose.
"""

import contextlib
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .jaxprs import equations


def branchless(function: Callable, *arguments: PyTree) -> Callable:
    """`function`, for arguments like these, with a selection for each branch on them.

    A `vmap` over one member does that. If something in it cannot be batched, no `vmap` will come.
    """

    def batched(*arguments: PyTree) -> PyTree:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        call = lambda _, arrays: function(*eqx.combine(arrays, static))
        members = jax.tree.map(lambda v: v[None], arrays)
        return jax.tree.map(lambda v: v[0], jax.vmap(call)(jnp.zeros(1), members))

    traced = eqx.filter_make_jaxpr(function)(*arguments)[0]
    if any(eqn.primitive.name == "cond" for eqn in equations(traced.jaxpr)):
        with contextlib.suppress(NotImplementedError, ValueError):
            eqx.filter_eval_shape(batched, *arguments)
            return batched
    return function

"""Leaving out a step under `jit` without a further pass over the model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array, Bool, PyTree


def branch(
    due: Bool[Array, ""], first: Callable[[], PyTree], other: Callable[[], PyTree]
) -> PyTree:
    """`lax.cond`, but outside `jit`, where that would compile at each step, an `if`."""
    if isinstance(due, jax.core.Tracer):
        return jax.lax.cond(due, first, other)
    return first() if due else other()


def when(due: Bool[Array, ""], work: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`work()` in the dtypes of `otherwise`, for work that is small or seldom due."""
    return branch(due, lambda: _cast(work(), otherwise), lambda: otherwise)


def step_when(
    due: Bool[Array, ""], step: Callable[[], tuple[PyTree, PyTree]], params: PyTree, state: PyTree
) -> tuple[PyTree, PyTree]:
    """The updates and the next state of `step()`, or else zeros and `state`.

    A `cond` would store the updates, which are otherwise fused into their sum with the parameters.
    A `where` around the results would copy the state: the updates would be computed from the old
    moments while the new ones overwrite them. So each part of the state is chosen where it is
    made, and what follows reads the choice. If the step is due that changes no value.
    """
    otherwise = optax.tree.zeros_like(params), state
    if not isinstance(due, jax.core.Tracer):
        return when(due, step, otherwise)
    leaves, structure = jax.tree.flatten(otherwise)
    closed = jax.make_jaxpr(lambda: _cast(step(), otherwise))()
    return jax.tree.unflatten(structure, _choose_early(closed, due, leaves))


def _cast(new: PyTree, old: PyTree) -> PyTree:
    return optax.tree.cast_like(jax.tree.map(jnp.asarray, new), old)


def _choose_early(closed: ClosedJaxpr, due: Bool[Array, ""], otherwise: list[Array]) -> list[Array]:
    """Evaluate `closed`, with `where(due, result, otherwise)` for each result once it is made."""
    jaxpr = closed.jaxpr
    values: dict[Any, Array] = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    read = lambda v: v.val if isinstance(v, Literal) else values[v]
    # A variable that is several results is chosen for the last of them, and again for the others.
    places = {v: i for i, v in enumerate(jaxpr.outvars) if not isinstance(v, Literal)}
    chosen = {}
    for eqn in jaxpr.eqns:
        primitive = eqn.primitive
        with eqn.ctx.manager:
            made = primitive.bind(*map(read, eqn.invars), **primitive.get_bind_params(eqn.params))
        for v, value in zip(
            eqn.outvars, made if primitive.multiple_results else [made], strict=True
        ):
            if v in places:
                value = chosen[places[v]] = jnp.where(due, value, otherwise[places[v]])
            values[v] = value
    return [
        chosen[i] if i in chosen else jnp.where(due, read(v), otherwise[i])
        for i, v in enumerate(jaxpr.outvars)
    ]

"""Checking numbers: by an error where they are known, and by NaN where they are traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from .inline import where

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_staged() -> bool:
    """Whether all work is traced for later, as under `jit` but not `vmap` or `grad` alone."""
    is_transformed = get_opaque_trace_state() != _UNTRANSFORMED
    return is_transformed and isinstance(jax.device_put(0), jax.core.Tracer)


def is_traced(*trees: object) -> bool:
    """Whether work on `trees` would be traced by `jit`, `vmap` or `grad` instead of done."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)) or is_staged()


def is_differentiated(*trees: object) -> bool:
    """Whether some leaf carries a derivative. If work `is_staged`, it may get one later."""
    leaves = [v for v in jax.tree.leaves(trees) if isinstance(v, jax.core.Tracer)]
    probe, seen = jax.custom_jvp(lambda _: ()), list[bool]()

    @functools.partial(probe.defjvp, symbolic_zeros=True)
    def note(primals: tuple, tangents: tuple) -> tuple:
        seen.extend(not isinstance(v, SymbolicZero) for v in tangents[0])
        return probe(*primals), ()

    probe(leaves)
    return any(seen)


def known(a: Any) -> bool:
    """Whether the numbers in `a` can be read now: not traced, and held by this process."""
    if isinstance(a, jax.core.Tracer):
        return False
    return not isinstance(a, jax.Array) or a.is_fully_addressable


def require(test: Callable[..., Any], *arrays: Any, message: str) -> None:
    """Raise `ValueError` unless `test` holds everywhere. Traced arrays pass."""
    if all(map(known, arrays)):
        holds = np.asarray(test(*map(np.asarray, arrays)))
        if not holds.all():
            index = ", ".join(map(str, np.argwhere(~holds)[0])) if holds.ndim else ""
            raise ValueError(message + (f" (at index {index})" if index else ""))


def nan_unless(valid: Array, a: Array) -> Array:
    """`a`, with NaN in it and in its derivatives where traced parameters proved to be bad."""
    return a * where(valid, jnp.ones((), a.dtype), jnp.nan)

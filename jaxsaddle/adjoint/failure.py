"""Derivatives of a solve that failed: NaN where they are used, and no trace where they are not.

A product with NaN would do for the first. But reverse mode would then turn the zero cotangent of
a member that the user has masked out into NaN, and spoil the gradient of the whole batch.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._util import tree
from .._util.inline import where
from .._util.parts import separate


def _alarm(v: Array, failed: Array, *, transposed: bool, refusal: str = "") -> Array:
    """Zero or NaN. JAX takes it for linear in `v`; its transpose raises any `refusal`."""
    # The selection gives `v` every batch axis that `failed` has.
    return _alarm_p.bind(where(failed, v, 0), failed, transposed=transposed, refusal=refusal)


def _evaluate(v: Array, failed: Array, *, transposed: bool, refusal: str) -> Array:
    return where(v != 0 if transposed else failed, jnp.nan, jnp.zeros_like(v))


def _transpose(cotangent: Any, v: Any, failed: Array, *, transposed: bool, refusal: str) -> list:
    unused = isinstance(cotangent, ad.Zero)
    if refusal and not unused:
        raise TypeError(refusal)
    return [None if unused else _alarm(cotangent, failed, transposed=True), None]


_alarm_p = Primitive("nan_if_failed")
_alarm_p.def_impl(_evaluate)
_alarm_p.def_abstract_eval(lambda v, failed, **mode: v)
ad.defjvp(_alarm_p, lambda dv, v, failed, **mode: _alarm(dv, failed, **mode), None)
ad.primitive_transposes[_alarm_p] = _transpose
batching.defbroadcasting(_alarm_p)
mlir.register_lowering(_alarm_p, mlir.lower_fun(_evaluate, multiple_results=False))


def guarded(derivative: Callable[[PyTree], PyTree], tangents: PyTree, success: Array) -> PyTree:
    """Apply the linear map `derivative` to `tangents`; without `success` the result is NaN."""
    everything = tree.total(separate(tangents))

    def flag(v: Array) -> Array:
        alarm = _alarm(jnp.zeros_like(v) + everything, ~success, transposed=False)
        return where(success, v, 0) + alarm.astype(v.dtype)

    return tree.map(flag, derivative(tree.map(lambda v: where(success, v, 0), tangents)))


def refused(reason: str, tangents: PyTree, like: PyTree) -> PyTree:
    """A derivative that cannot be had: NaN in forward mode, in reverse an error if it is used."""
    everything, failed = tree.total(separate(tangents)), jnp.array(True)
    spread = lambda v: jnp.zeros_like(v) + everything.astype(v.dtype)
    return tree.map(lambda v: _alarm(spread(v), failed, transposed=False, refusal=reason), like)

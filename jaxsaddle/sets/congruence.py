"""The PSD cone with a scale for each row, since D·u·D is in it whenever u is.

With one step for the whole matrix, the stiffest row sets the pace and the accuracy of all.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util.inline import where
from .base import floating
from .spectral import PSDCone


def _outer(v: Array) -> Array:
    return v[..., :, None] * v[..., None, :]


def _power_of_two(exponent: Array) -> Array:
    return jnp.round(jnp.exp2(exponent))


@jax.custom_jvp
@jax.jit
def _rank_one(step: Array) -> Array:
    """Steps c·dᵢ²·dⱼ² under `step`, where c is its least. The dᵢ are powers of two, from one up.

    So scaling rounds nothing, and rows that are much alike share their steps.
    """
    step = jnp.minimum(step, step.mT)
    rows = step.min(-1)
    least = rows.min(-1, keepdims=True)
    # The first guess is exact for steps of this form, and one round of Ruiz's brings it under any.
    guess = jnp.fmin(rows / least, 1 / jnp.finfo(step.dtype).eps)
    room = (step / least[..., None] / guess[..., None, :]).min(-1)
    exponent = jnp.floor(jnp.log2(guess * jnp.fmin(room, guess)) / 4 + 1e-3)
    return least[..., None] * _outer(_power_of_two(where(exponent > 0, exponent, 0)) ** 2)


@_rank_one.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """All change by the mean of their relative changes, as steps that are levelled do."""
    found = _rank_one(*primals)
    return found, found * jnp.mean(tangents[0] / primals[0], (-2, -1), keepdims=True)


def scales(step: Array) -> tuple[Array, Array]:
    """The c, on two axes of length one, and the dᵢ·dⱼ of an admitted step."""
    diagonal = jnp.diagonal(jax.lax.stop_gradient(step), 0, -2, -1)
    exponent = jnp.round(jnp.log2(diagonal / diagonal.min(-1, keepdims=True)) / 4)
    factors = _outer(_power_of_two(where(exponent > 0, exponent, 0)))
    return (step / factors**2)[..., :1, :1], factors


class ScaledPSDCone(PSDCone):
    """The same set, which admits more metrics."""

    def _project(self, v: Array, step: Array) -> Array:
        factors = scales(step)[1]
        return factors * super()._project(v / factors, step)

    def _tangent(self, v: Array, d: Array, step: Array) -> Array:
        factors = scales(step)[1]
        return factors * PSDCone()._tangent(v / factors, d / factors, step)

    def admit(self, step: PyTree) -> PyTree:
        step = jax.tree.map(floating, step)
        return jax.tree.map(lambda t: _rank_one(t) if t.ndim and t.size else t, step)


def with_scaled_rows(spaces: PyTree) -> PyTree:
    is_cone = lambda node: type(node) is PSDCone
    return jax.tree.map(lambda v: ScaledPSDCone() if is_cone(v) else v, spaces, is_leaf=is_cone)

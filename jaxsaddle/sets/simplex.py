"""The simplex, projected on without a sort."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util.checks import nan_unless
from .base import AbstractArraySet, negligible, recentre, retreat
from .box import clip
from .parameters import check_axes, check_fits, nonnegative

# Up to this length all pairs of entries are compared, which compiles in a third of a loop's time.
PAIRWISE_UP_TO = 16


def centre_scores(v: Array, step: Array, total: Array) -> tuple[Array, Array]:
    """Scores with the same projection whose largest is of the order of `total`, and a floor.

    The answer is max(v − level · step, 0) for a level from max((v − total) / step) to
    max(v / step). The floor is the first of these for the new scores. ±inf are the largest numbers.
    """
    most = float(jnp.finfo(v.dtype).max)
    v = clip(v, -most, most)
    v0, step0, total0 = jax.lax.stop_gradient((v, step, total))
    low, high = (jnp.max(a / step0, -1, keepdims=True) for a in (v0 - total0, v0))
    level = clip(jnp.zeros_like(low), low, high)
    return recentre(v, level, step), low - level


def _project_pairwise(v: Array, step: Array, total: Array) -> Array:
    """With r = v/step, entry i is positive if Σ step·max(r − rᵢ, 0) is less than `total`."""
    most = jnp.finfo(v.dtype).max

    def above(v: Array, step: Array) -> Array:
        r = jnp.clip(v / step, -most, most)
        return r[..., None, :] - r[..., None]

    v0, step0 = jax.lax.stop_gradient((v, step))
    excess = jnp.sum(step0[..., None, :] * jnp.maximum(above(v0, step0), 0), -1)
    support = ~((excess >= total) & (excess > 0))
    weight, v = jnp.where(support, step, 0), jnp.where(support, jnp.clip(v, -most, most), 0)
    pairs = jnp.where(support[..., None, :] & support[..., None], above(v, step), 0)
    u = weight / weight.sum(-1, keepdims=True) * (total - jnp.sum(weight[..., None, :] * pairs, -1))
    return jnp.where(u < 0, 0, u)


def project_simplex(v: Array, step: Array, total: Array | float, free: Any = False) -> Array:
    """Project the last axis on {u : Σ u = total, u ≥ 0 except where `free`}.

    Michelot's method: project on the hyperplane, drop what came out negative, repeat. The loop
    only finds the support; the last projection, outside it, carries the derivatives.
    """

    def level(v: Array, step: Array, total: Array, support: Array) -> Array:
        excess = jnp.sum(v, -1, where=support, keepdims=True) - total
        return excess / jnp.sum(step, -1, where=support, keepdims=True)

    total = jnp.asarray(total, v.dtype)[..., None]
    if free is False and v.shape[-1] <= PAIRWISE_UP_TO:
        return _project_pairwise(v, jnp.broadcast_to(step, v.shape), total)
    if free is False:
        v, floor = centre_scores(v, step, total)
        support = ~(v / step < floor) | (v >= 0)
    else:
        support = free | (v != -jnp.inf)
    v0, step0, total0 = jax.lax.stop_gradient((v, step, total))

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        support = state[0]
        shift = level(v0, step0, total0, support)
        u = retreat(v0, shift, step0)
        # A second pass restores the digits that large steps cancel in the first.
        kept = support & (free | (u > level(u, step0, total0, support) * step0))
        kept = jnp.where(kept.any(-1, keepdims=True), kept, support)
        return kept, shift, jnp.any(kept != support)

    start = support, jnp.zeros_like(v0[..., :1]), jnp.array(True)
    support, shift, _ = jax.lax.while_loop(lambda state: state[2], drop, start)
    u = retreat(v, shift, step)
    u = u - level(u, step, total, support) * step
    return jnp.where(support & (free | ~(u < 0)), u, 0)


class Simplex(AbstractArraySet):
    """{u : u ≥ 0, Σ u = total} along the last axis, so each row of a matrix is one simplex.

    Args:
        total: the sum of each row.

    >>> Simplex().project(jnp.array([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """

    total: Array

    def __init__(self, total: Any = 1.0):
        self.total = nonnegative(total, "Simplex: total")

    def _project(self, v: Array, step: Array) -> Array:
        return nan_unless(self.total[..., None] >= 0, project_simplex(v, step, self.total))

    def _tangent(self, v: Array, d: Array, step: Array) -> Array:
        return project_simplex(d, step, 0.0, free=v > negligible(v))

    def _minimize_linear(self, g: Array) -> Array:
        return self.total[..., None] * jax.nn.one_hot(g.argmin(-1), g.shape[-1], dtype=g.dtype)

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        check_axes(self, shape, name)
        check_fits(self, shape[:-1], name, total=self.total)

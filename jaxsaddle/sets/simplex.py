"""The simplex, projected on without a sort."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._util import inline
from .._util.checks import nan_unless
from .._util.inline import where
from .._util.sums import row_sums, variadic_sum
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
    """With r = v/step, entry k is positive if Σ step·max(r − rₖ, 0) leaves some of `total`.

    The lowest such entry shares out what it leaves. No term of the answer is negative, so that
    neither huge scores nor uneven steps cost digits.
    """
    most = jnp.finfo(v.dtype).max / 2
    r = inline.clip(v / step, -most, most)
    row, column = (functools.partial(jax.lax.expand_dims, dimensions=(k,)) for k in (-2, -1))
    above = row(r) - column(r)
    weights = where(above < 0, 0, row(step))
    excess, weight = variadic_sum((weights * above, weights), (v.ndim,))
    left, out = total - excess, (excess >= total) & (excess > 0)
    # The divisor is made whole first, or XLA would invert it in a kernel of its own.
    offered = ~row(out) & ~(above > 0)
    offers = column(step) / where(offered, row(weight), 1) * row(left) - column(step) * above
    u = where(offered, offers, jnp.inf).min(-1)
    return where(out, 0, nan_unless(excess >= 0, u))


def _project_michelot(v: Array, step: Array, total: Array, free: Array | None) -> Array:
    """Project on the hyperplane, drop what came out negative, and repeat."""
    if free is None:
        v, floor = centre_scores(v, step, total)
        support = ~(v / step < floor) | (v >= 0)
    else:
        support = free | (v != -jnp.inf)
    spared = lambda kept: kept if free is None else kept | free

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        support = state[1]
        mass, weight = row_sums(where(support, v, 0), where(support, step, 0))
        u = where(support, retreat(v, (mass - total) / weight, step), 0)
        # A second pass restores the digits that large steps cancel in the first.
        u = where(support, u - (row_sums(u)[0] - total) / weight * step, 0)
        kept = support & spared(u > 0)
        now, before = row_sums(kept.astype(jnp.int32), support.astype(jnp.int32))
        return u, where(now > 0, kept, support), jnp.any((now > 0) & (now < before))

    u = jax.lax.while_loop(lambda state: state[2], drop, (v, support, jnp.array(True)))[0]
    return where(spared(~(u < 0)), u, 0)


@jax.jit
def project_simplex(v: Array, step: Array, total: ArrayLike, free: Array | None = None) -> Array:
    """Project the last axis on {u : Σ u = total, u ≥ 0 except where `free`}."""
    total = jnp.asarray(total, v.dtype)[..., None]
    return _project(v, jnp.broadcast_to(step, v.shape), total, free)


@jax.custom_jvp
def _project(v: Array, step: Array, total: Array, free: Array | None) -> Array:
    if free is None and v.shape[-1] <= PAIRWISE_UP_TO:
        return _project_pairwise(v, step, total)
    return _project_michelot(v, step, total, free)


@_project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """On the support, u = v − level·step, and the level keeps the sum."""
    (v, step, _, free), (dv, dstep, dtotal, _) = primals, tangents
    u, most = _project(*primals), float(jnp.finfo(v.dtype).max)
    support = ~(u <= 0) if free is None else free | ~(u <= 0)
    # A total that grows from zero goes to the highest score.
    first = v / step >= jnp.max(v / step, -1, keepdims=True)
    support = where(support.any(-1, keepdims=True), support, first)
    level = clip(where(support & jnp.isfinite(v), v - u, 0) / step, -most, most)
    du, weight = where(support, dv - level * dstep, 0), where(support, step, 0)
    share = weight / weight.sum(-1, keepdims=True)
    for _ in range(2):  # The first pass cancels the digits of an entry that has nearly all shares.
        du -= share * (du.sum(-1, keepdims=True) - dtotal)
    return u, du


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

"""A box cut by one hyperplane, and the capped simplex as a case of it."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._util.checks import known, nan_unless
from .._util.inline import where
from .._util.sums import row_sums
from .base import AbstractArraySet, divide, negligible, recentre, retreat
from .box import clip
from .bracketing import sure_sides
from .parameters import check_axes, check_fits, common_shape, interval, nonnegative, parameter

# Past this length most bounds of a row are found by cheaper passes, which add to the compiling.
BRACKETED_FROM = 64


@jax.jit
def project_knapsack(
    v: Array, step: Array, lower: Array, upper: Array, normal: Array, offset: Array
) -> Array:
    """Project the last axis on {u : lower ≤ u ≤ upper, ⟨normal, u⟩ = offset}."""
    huge = jnp.finfo(v.dtype).max / (4 * v.shape[-1])  # so that no sum overflows
    return _project(clip(v, -huge, huge), step, lower, upper, normal, offset)


def _on_plane(side: Array, *data: Array) -> Array:
    """Project on the hyperplane, with the coordinates that have a `side` at that bound."""
    v, step, lower, upper, normal, offset = data
    u = where(side < 0, lower, where(side > 0, upper, v))
    push = where(side == 0, step * normal, 0)
    weight = jnp.sum(push * normal, -1, keepdims=True)
    levels, loose = divide(u, push), push != 0
    least = levels.min(-1, keepdims=True, initial=jnp.inf, where=loose)
    most = levels.max(-1, keepdims=True, initial=-jnp.inf, where=loose)
    u = recentre(u, clip(jnp.zeros_like(least), least, most), push)
    for _ in range(2):  # the second pass restores the digits that large steps cancel
        u = retreat(u, divide(jnp.sum(normal * u, -1, keepdims=True) - offset, weight), push)
    return u


def _fix_variables(*data: Array) -> tuple[Array, Array]:
    """The projection, and each coordinate's side: −1 and 1 at the bounds, and 0 if it is loose.

    Project the loose coordinates on the hyperplane. Of those that overshoot the box, the side with
    the larger total is at its bounds in the answer too. Repeat.
    """
    v, _, lower, upper, normal, offset = data

    def fix(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        side = state[1]
        u = _on_plane(side, *data)
        clipped = clip(u, lower, upper)
        raised, lowered = normal * (clipped - u) > 0, normal * (clipped - u) < 0
        masks = (m.astype(jnp.int32) for m in (raised, lowered, (side == 0) & (normal != 0)))
        height, ups, downs, loose = row_sums(normal * clipped, *masks)
        upward = (height >= offset) & (ups > 0) | (downs == 0)
        count = where(upward, ups, downs)
        # One coordinate stays loose, to carry the derivative by the offset.
        going = (count > 0) & (count < loose)
        fixed = going & where(upward, raised, lowered)
        side = where(fixed, where(u < lower, -1, 1).astype(side.dtype), side)
        return clipped, side, going.any()

    side = sure_sides(*data) if v.shape[-1] > BRACKETED_FROM else jnp.zeros_like(v, jnp.int8)
    start = v, where(lower == upper, jnp.int8(-1), side), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], fix, start)[:2]


@jax.custom_jvp
def _project(*data: Array) -> Array:
    return _fix_variables(*data)[0]


@_project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    answer, side = _fix_variables(*jax.lax.stop_gradient(primals))

    def on_face(*data: Array) -> Array:
        u, (lower, upper, normal) = _on_plane(side, *data), data[2:5]
        return where(normal == 0, clip(u, lower, upper), u)

    u, du = jax.jvp(on_face, primals, tangents)
    return answer + (u - jax.lax.stop_gradient(u)), du


def reachable(xp: Any, lower: Any, upper: Any, normal: Any, offset: Any) -> Any:
    """Whether the hyperplane meets the box, to rounding."""
    least = normal * xp.where(normal > 0, lower, xp.where(normal < 0, upper, 0))
    most = normal * xp.where(normal > 0, upper, xp.where(normal < 0, lower, 0))
    eps = 16 * max(jnp.finfo(a.dtype).eps for a in (lower, upper, normal, offset))
    total = lambda a: a.sum(-1, keepdims=True)
    above = total(least - eps * abs(least)) <= offset
    return above & (total(most + eps * abs(most)) >= offset) & xp.all(lower <= upper)


class AbstractKnapsack(AbstractArraySet):
    """{u : lower ≤ u ≤ upper, ⟨normal, u⟩ = offset} along the last axis."""

    @abc.abstractmethod
    def _parameters(self) -> tuple[Array, Array, Array, Array]:
        """Return lower, upper, normal and offset."""

    def _data(self, shape: tuple[int, ...], xp: Any = jnp) -> tuple[Array, Array, Array, Array]:
        lower, upper, normal, offset = map(xp.asarray, self._parameters())
        return lower, upper, xp.broadcast_to(normal, shape), offset[..., None]

    def _project(self, v: Array, step: Array) -> Array:
        data = self._data(v.shape)
        return nan_unless(reachable(jnp, *data), project_knapsack(v, step, *data))

    def _tangent(self, v: Array, d: Array, step: Array) -> Array:
        lower, upper, normal, offset = self._data(v.shape)
        zero = jnp.zeros_like(v)
        low = where(v <= lower + negligible(v), zero, -jnp.inf)
        high = where(v >= upper - negligible(v), zero, jnp.inf)
        return project_knapsack(d, step, low, high, normal, 0 * offset)

    def _fill(self, g: Array, lower: Array, upper: Array, normal: Array, offset: Array) -> Array:
        """Start where ⟨normal, u⟩ is least and raise it by the cheapest coordinates first."""
        start = where(where(normal == 0, g, normal) > 0, lower, upper)
        order = jnp.argsort(divide(g, normal), -1)
        room = jnp.take_along_axis(jnp.abs(normal) * (upper - lower), order, -1)
        missing = offset - jnp.sum(normal * start, -1, keepdims=True)
        used = clip(missing - (jnp.cumsum(room, -1) - room), 0.0, room)
        return start + divide(jnp.take_along_axis(used, jnp.argsort(order, -1), -1), normal)

    def _check_reachable(self, shape: tuple[int, ...], message: str) -> None:
        if all(map(known, self._parameters())) and not reachable(np, *self._data(shape, np)).all():
            raise ValueError(message)


class BoxHyperplane(AbstractKnapsack):
    """{u : lower ≤ u ≤ upper, ⟨normal, u⟩ = offset} along the last axis, as in an SVM's dual.

    Args:
        lower, upper: as for `Box`.
        normal: it broadcasts against each leaf.
        offset: a number, or one for each row.

    >>> BoxHyperplane(0, 1, [1, -1], 0).project(jnp.array([1.0, 0.5])).tolist()
    [0.75, 0.75]
    """

    lower: Array
    upper: Array
    normal: Array
    offset: Array

    def __init__(self, lower: Any, upper: Any, normal: Any = 1.0, offset: Any = 0.0):
        self.lower, self.upper = interval(lower, upper, "BoxHyperplane")
        self.normal = parameter(normal, "BoxHyperplane: normal")
        self.offset = parameter(offset, "BoxHyperplane: offset")
        common_shape("BoxHyperplane", lower=self.lower, upper=self.upper, normal=self.normal)

    def _parameters(self) -> tuple[Array, Array, Array, Array]:
        return self.lower, self.upper, self.normal, self.offset

    def _minimize_linear(self, g: Array) -> Array:
        return self._fill(g, *self._data(g.shape))

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        check_axes(self, shape, name)
        check_fits(self, shape, name, lower=self.lower, upper=self.upper, normal=self.normal)
        check_fits(self, shape[:-1], name, offset=self.offset)
        self._check_reachable(
            shape, f"{name}: BoxHyperplane is empty: no point within the bounds reaches offset"
        )

    @property
    def has_oracle(self) -> bool:
        return all(not known(a) or np.isfinite(a).all() for a in (self.lower, self.upper))


class CappedSimplex(AbstractKnapsack):
    """{u : 0 ≤ u ≤ cap, Σ u = total} along the last axis.

    With cap = 1/(αn), the largest ⟨u, losses⟩ is the mean of the worst αn losses: the CVaR.

    Args:
        cap: the most for an entry. It broadcasts against each leaf.
        total: the sum of each row.

    >>> CappedSimplex(0.5).project(jnp.array([2.0, 0.5, 0.5])).tolist()
    [0.5, 0.25, 0.25]
    """

    cap: Array
    total: Array

    def __init__(self, cap: Any, total: Any = 1.0):
        self.cap = nonnegative(cap, "CappedSimplex: cap", finite=False)
        self.total = nonnegative(total, "CappedSimplex: total")

    def _parameters(self) -> tuple[Any, Array, Any, Array]:
        return np.zeros((), self.cap.dtype), self.cap, np.ones((), self.cap.dtype), self.total

    def _minimize_linear(self, g: Array) -> Array:
        lower, cap, normal, total = self._data(g.shape)
        return self._fill(g, lower, jnp.minimum(cap, total), normal, total)

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        check_axes(self, shape, name)
        check_fits(self, shape, name, cap=self.cap)
        check_fits(self, shape[:-1], name, total=self.total)
        self._check_reachable(
            shape, f"{name}: CappedSimplex is empty: {shape[-1]} entries at cap sum to under total"
        )

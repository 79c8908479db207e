"""Negative entropy, on the simplex or on the orthant."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util.checks import nan_unless, require
from .._util.inline import where
from .base import rounding
from .parameters import check_axes, check_fits, parameter
from .simplex import centre_scores, project_simplex
from .terms import AbstractTerm


def _log_omega(z: Array) -> Array:
    """The s with s + exp(s) = z, to eight digits, by two steps of Halley's method."""

    def halley(_: Array, s: Array) -> Array:
        omega = jnp.exp(s)
        way = (s + omega - z) / (1 + omega)
        return s - way / (1 - way / 2 * (omega / (1 + omega)))

    start = where(z < 1, jnp.minimum(z, 0), jnp.log(jnp.maximum(z, 1)))
    return jax.lax.fori_loop(0, 2, halley, start)


def _log_prox(v: Array, step: Array, weight: Array, level: Array) -> Array:
    """log u, where weight · (log u + 1) + (u − v) / step + level = 0."""
    scale = jnp.log(weight * step)
    return scale + _log_omega((v / step - level) / weight - 1 - scale)


def _level(v: Array, step: Array, weight: Array, total: Array) -> Array:
    """The level at which the last axis sums to `total`.

    Newton's step falls short of it, and so does the step that would be exact for a softmax.
    """

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        level, _, count = state
        u = jnp.exp(_log_prox(v, step, weight, level))
        excess = u.sum(-1, keepdims=True) - total
        rise = excess / jnp.sum(u / (weight + u / step), -1, keepdims=True)
        better = level + jnp.maximum(rise, weight * jnp.log1p(excess / total))
        rising = (excess > rounding(v) * total) & (better > level)
        return where(rising, better, level), rising.any(), count + 1

    start = jnp.max((v - total) / step, -1, keepdims=True) - weight * (jnp.log(total) + 1)
    unfinished = lambda state: state[1] & (state[2] < 200)
    return jax.lax.while_loop(unfinished, newton, (start, jnp.array(True), 0))[0]


class Entropy(AbstractTerm):
    """The term weight · Σ u log u on the simplex {u ≥ 0, Σ u = total} along the last axis.

    In a game it gives the logit equilibrium.

    Args:
        weight: the temperature.
        total: the sum of each row. With `None` the only constraint is u ≥ 0.

    >>> Entropy(0.1).project(jnp.array([2.0, 2.0])).round(4).tolist()
    [0.5, 0.5]
    """

    weight: Array
    total: Array | None

    def __init__(self, weight: Any = 1.0, total: Any = 1.0):
        self.weight = parameter(weight, "Entropy: weight")
        require(lambda a: a > 0, self.weight, message="Entropy: weight must be positive")
        self.total = None if total is None else parameter(total, "Entropy: total")
        if self.total is not None:
            require(lambda a: a > 0, self.total, message="Entropy: total must be positive")

    def _project(self, v: Array, step: Array) -> Array:
        total = None if self.total is None else self.total[..., None]
        weight = self.weight if total is None else self.weight[..., None]
        v, floor = (v, 0) if total is None else centre_scores(v, step, total)
        # Scores this low give zero, and lower ones would overflow.
        lowest = jax.lax.stop_gradient(
            step * (floor + 3 * weight * math.log(jnp.finfo(v.dtype).tiny))
        )
        v = where(v < lowest, lowest, v)
        frozen = jax.lax.stop_gradient((v, step, weight))
        level = jnp.zeros((), v.dtype)
        if total is not None:
            level = _level(*frozen, jax.lax.stop_gradient(total))
        log_u = _log_prox(*frozen, level)
        # Two Newton steps in log u polish the point and make three orders of derivatives exact.
        for _ in range(2):
            u = jnp.exp(log_u)
            slope = weight + u / step
            change = -(weight * (log_u + 1) + (u - v) / step + level) / slope
            if total is not None:
                excess = jnp.sum(u * (1 + change), -1, keepdims=True) - total
                rise = excess / jnp.sum(u / slope, -1, keepdims=True)
                level, change = level + rise, change - rise / slope
            log_u = log_u + change
        u = jnp.exp(log_u)
        return u if total is None else u * (total / u.sum(-1, keepdims=True))

    def _value(self, v: Array) -> Array:
        terms = v * jnp.log(where(v > 0, v, 1))
        return self.weight * (terms if self.total is None else terms.sum(-1))

    def _confine(self, v: Array, step: Array) -> Array:
        if self.total is None:
            return where(v <= 0, 0, v)
        return nan_unless(self.total[..., None] > 0, project_simplex(v, step, self.total))

    def _tangent(self, v: Array, d: Array, step: Array) -> Array:
        slope = step * (jnp.log(jnp.maximum(v, jnp.finfo(v.dtype).tiny)) + 1)
        if self.total is None:
            return where(v > 0, d - self.weight * slope, jnp.maximum(d - self.weight * slope, 0))
        return project_simplex(d - self.weight[..., None] * slope, step, 0.0, free=v > 0)

    def _minimize_linear(self, g: Array) -> Array:
        if self.total is None:
            return jnp.exp(-g / self.weight - 1)
        return self.total[..., None] * jax.nn.softmax(-g / self.weight[..., None])

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        if self.total is None:
            check_fits(self, shape, name, weight=self.weight)
        else:
            check_axes(self, shape, name)
            check_fits(self, shape[:-1], name, weight=self.weight, total=self.total)

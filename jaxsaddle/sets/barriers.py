"""Curved sets and norms, smoothed by a logarithmic barrier.

With μ times the barrier in place of a set's indicator, the proximal map is smooth and ends strictly
inside. Its normal vector is then the barrier's gradient in any metric, so Newton's method on it
follows the central path. A norm is smoothed through the barrier of its dual ball.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._backend.decompositions import eigh, svd
from .._util.inline import where
from .ball import Ball
from .base import AbstractSet, cast, matmul, spread
from .cone import SecondOrderCone
from .congruence import ScaledPSDCone, scales
from .derived import SpectralBall
from .metrics import levelled
from .secular import norm, secular_root
from .spectral import NuclearNorm, PSDCone, Spectraplex
from .terms import L1, GroupL2
from .thresholding import compose, symmetric

# Newton's steps for the level of a spectraplex, at most.
LEVEL_STEPS = 100

_fixed = jax.lax.stop_gradient


def _plus(v: Array, product: Array) -> tuple[Array, Array]:
    """The u > 0 with u·(u − v) = `product`, which smooths max(v, 0), and 2u − v."""
    root = jnp.sqrt(v * v + 4 * product)
    return where(v > 0, (v + root) / 2, 2 * product / (root + where(v > 0, v, -v))), root


def _ball(ball: Ball, v: PyTree, step: PyTree, mu: Array) -> PyTree:
    flat, unravel = ravel_pytree(v)
    center, step = (ravel_pytree(spread(a, v))[0] for a in (ball.center, step))
    proper = (ball.radius > 0) & (ball.radius < jnp.inf)
    w, radius = flat - center, where(proper, ball.radius, 1).astype(flat.dtype)
    root = secular_root(w / radius, jnp.ones_like(w), step, 2 * mu / radius**2)
    kept = where(ball.radius > 0, flat, center)
    return unravel(where(proper, center + w / (1 + root * step), kept))


def _entries(term: L1, v: Array, step: Array, mu: Array) -> Array:
    return _group(term, v[..., None], step[..., None], mu)[..., 0]


def _group(term: L1 | GroupL2, v: Array, step: Array, mu: Array) -> Array:
    weight = where(term.weight > 0, term.weight, 1)[..., None]
    length = secular_root(v, weight * step, jnp.ones_like(v), 2 * mu / weight)
    return where(term.weight[..., None] > 0, v * (length / (length + weight * step)), v)


def _cone(_: SecondOrderCone, v: Array, step: Array, mu: Array) -> Array:
    """The two eigenvalues t ± ‖z‖ are smoothed alike."""
    t, z = v[..., :1], v[..., 1:]
    length = norm(z) if z.size else jnp.zeros_like(t)
    (a, root_a), (b, root_b) = (_plus(t + k * length, mu * step[..., :1]) for k in (1, -1))
    return jnp.concatenate([(a + b) / 2, z * ((a + b) / (root_a + root_b))], -1)


def _eigenvalues(a: Array, product: Array, level_of: Callable) -> tuple[Array, Array]:
    """`_plus` of a − level·I to first order in a, and its derivative along the identity.

    A definite matrix is itself plus `_plus` of its negative. The rounding of its eigenvectors then
    stays out of it, and hides no flat direction of a log det.
    """
    (values, vectors), eye = eigh(_fixed(a)), jnp.eye(a.shape[-1], dtype=a.dtype)
    level = level_of(values)
    inside = values[..., :1] > level
    sign = where(inside, -1, 1).astype(a.dtype)
    u, root = _plus(sign * (values - level), product)
    pairs = lambda v: _fixed(v[..., :, None] + v[..., None, :])
    change = matmul(vectors.mT, matmul(sign[..., None] * (a - _fixed(a)), vectors))
    inner = pairs(u) / pairs(root) * change + u[..., None] * eye
    found = symmetric(matmul(vectors, matmul(inner, vectors.mT)))
    slope = compose(vectors, _fixed(inside + sign * u / root), vectors.mT)
    return found + inside[..., None] * (a - level[..., None] * eye), symmetric(slope)


def _semidefinite(_: PSDCone, v: Array, step: Array, mu: Array) -> Array:
    return _eigenvalues(symmetric(v), mu * step[..., 0, :1], lambda v: 0 * v[..., :1])[0]


def _scaled_semidefinite(space: PSDCone, v: Array, step: Array, mu: Array) -> Array:
    least, factors = scales(step)
    return factors * _semidefinite(space, v / factors, least, mu)


def _spectraplex(space: Spectraplex, v: Array, step: Array, mu: Array) -> Array:
    product, trace = mu * step[..., 0, :1], space.trace[..., None]

    def level_of(values: Array) -> Array:
        """The trace is convex in the level, so Newton's method rises to it."""

        def rise(state: tuple) -> tuple:
            level, _, count = state
            u, root = _plus(values - level, _fixed(product))
            excess, slope = (v.sum(-1, keepdims=True) for v in (u, u / root))
            better = level + jnp.maximum(excess - trace, 0) / slope
            return better, jnp.any(better > level), count + 1

        start = values[..., -1:] - trace, jnp.array(True), 0
        return jax.lax.while_loop(lambda s: s[1] & (s[2] < LEVEL_STEPS), rise, start)[0]

    u, slope = _eigenvalues(symmetric(v), product, level_of)
    excess, rate = (jnp.trace(a, 0, -2, -1)[..., None, None] for a in (u, slope))
    return u - (excess - trace[..., None]) / rate * slope


def _singular_values(v: Array, amount: Array, extra: Array) -> Array:
    """With σ = (amount + extra/(1 − s²))·s, the matrix that has s for σ, to first order in v."""
    left, values, right = svd(_fixed(v))
    ones = jnp.ones_like(values)[..., None]
    lengths = secular_root(values[..., None], amount[..., None] * ones, ones, extra[..., None])
    ratio = 1 / (amount + lengths[..., 0])
    s, slack, extra, ratio = ratio * values, *_fixed((extra / lengths[..., 0], extra, ratio))

    def slopes(sign: int) -> Array:
        """The divided differences between sᵢ and ±sⱼ."""
        (a, b), (c, d) = ((u[..., :, None], u[..., None, :]) for u in (slack, _fixed(s)))
        bend = extra[..., None] * (a + b + (c + sign * d) ** 2) / (2 * a * b)
        return 1 / (amount[..., None] + bend)

    change = v - _fixed(v)
    columns, rows = matmul(change, right.mT), matmul(left.mT, change)
    core = matmul(left.mT, columns)
    inner = slopes(1) * symmetric(core) + slopes(-1) * (core - symmetric(core))
    inner += s[..., None] * jnp.eye(s.shape[-1], dtype=v.dtype)
    inner -= core * (ratio[..., None, :] + ratio[..., :, None])
    beside = compose(columns, ratio, right) + compose(left, ratio, rows)
    return matmul(left, matmul(inner, right)) + beside


def _spectral_ball(_: SpectralBall, v: Array, step: Array, mu: Array) -> Array:
    return _singular_values(v, jnp.ones_like(step[..., 0, :1]), 2 * mu * step[..., 0, :1])


def _nuclear(term: NuclearNorm, v: Array, step: Array, mu: Array) -> Array:
    weight = where(term.weight > 0, term.weight, 1)[..., None]
    amount = weight * step[..., 0, :1]
    s = _singular_values(v, amount, jnp.broadcast_to(2 * mu / weight, amount.shape))
    return v - term.weight[..., None, None] * step * s


_MAPS: dict[type, Callable] = {
    Ball: _ball,
    L1: _entries,
    GroupL2: _group,
    SecondOrderCone: _cone,
    PSDCone: _semidefinite,
    ScaledPSDCone: _scaled_semidefinite,
    Spectraplex: _spectraplex,
    SpectralBall: _spectral_ball,
    NuclearNorm: _nuclear,
}


class _Smoothed(AbstractSet):
    exact: AbstractSet
    mu: Float[Array, ""]

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        def smooth(v: PyTree, step: PyTree) -> PyTree:
            leaves = [a for a in jax.tree.leaves(v) if a.size]
            if not leaves:
                return v
            exact, mu = cast((self.exact, self.mu), jnp.result_type(*leaves))
            return _MAPS[type(exact)](exact, v, step, mu)

        step = spread(step, v)
        return smooth(v, step) if isinstance(self.exact, Ball) else jax.tree.map(smooth, v, step)

    def _project(self, v: Array, step: Array) -> Array:
        """As a `BoundedTerm` calls its term."""
        return self.project(v, step)

    def admit(self, step: PyTree) -> PyTree:
        is_cone = isinstance(self.exact, SecondOrderCone)
        return levelled(step, 1) if is_cone else self.exact.admit(step)


def _is_curved(node: object) -> bool:
    return type(node) in _MAPS


def has_curved_part(spaces: PyTree) -> bool:
    return any(map(_is_curved, jax.tree.leaves(spaces, is_leaf=_is_curved)))


def smoothed(spaces: PyTree, mu: Float[Array, ""]) -> PyTree:
    """`spaces` with a barrier of weight μ > 0 for each curved part. They project and admit."""
    smooth = lambda node: _Smoothed(node, mu) if _is_curved(node) else node
    return jax.tree.map(smooth, spaces, is_leaf=_is_curved)

"""The kinks of a matrix's spectrum."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ....sets import NuclearNorm, PSDCone, Spectraplex
from ....sets.derived import SpectralBall
from .kinds import AbstractKink


def dilation(u: Array) -> Array:
    """[[0, U], [Uᵀ, 0]], whose eigenvalues are the singular values of U and their negatives."""
    m, n = u.shape[-2:]
    corner = jnp.pad(u, [(0, 0)] * (u.ndim - 2) + [(0, n), (m, 0)])
    return corner + corner.mT


def realified(u: Array) -> Array:
    """The real matrix that has each eigenvalue and singular value of a complex one twice."""
    return jnp.block([[u.real, -u.imag], [u.imag, u.real]])


def _identity(u: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(u.shape[-1], dtype=u.dtype), u.shape)


def _shift(u: Array, level: Array) -> Array:
    return u - level[..., None, None] * _identity(u)


def _trace(u: Array) -> Array:
    return jnp.trace(u, 0, -2, -1)


@dataclasses.dataclass(frozen=True)
class TopEigenvalue(AbstractKink):
    name, axes = "extreme eigenvalue or singular value", 2
    dual, cone = Spectraplex(), PSDCone()
    in_cone = staticmethod(lambda s: s)

    def value(self, u: Array) -> Array:
        return jnp.linalg.eigvalsh(u)[..., -1]

    def epigraph(self, u: Array, p: Array) -> tuple[Array, Array]:
        return p, _shift(u, p)

    def centre(self, u: Array) -> Array:
        return _identity(u) / u.shape[-1]


@dataclasses.dataclass(frozen=True)
class TopEigenvalues(AbstractKink):
    """The sum of the `count` largest."""

    count: int
    name, axes, cone = "sum of eigenvalues or singular values", 2, PSDCone()

    def value(self, u: Array) -> Array:
        return jnp.linalg.eigvalsh(u)[..., -self.count :].sum(-1)

    def epigraph(self, u: Array, p: tuple[Array, Array]) -> tuple[Array, Array]:
        level, over = p
        return self.count * level + _trace(over), _shift(u, level) - over

    def axis(self, u: Array) -> Array:
        return _identity(u) * self.count / u.shape[-1]

    def tight(self, u: Array) -> tuple[Array, Array]:
        level = jnp.linalg.eigvalsh(u)[..., -self.count]
        return level, PSDCone().project(_shift(u, level))

    def room(self, floor: float) -> Any:
        return super().room(floor if floor == 0 else -jnp.inf), PSDCone()


@dataclasses.dataclass(frozen=True)
class Nuclear(AbstractKink):
    name, axes = "nuclear norm", 2
    dual, cone, term = SpectralBall(), PSDCone(), NuclearNorm

    def value(self, u: Array) -> Array:
        return jnp.linalg.svd(u, compute_uv=False).sum(-1)

    def epigraph(self, u: Array, p: Array) -> tuple[Array, Array]:
        return _trace(p), dilation(u) - p

    def axis(self, u: Array) -> Array:
        return _identity(dilation(u)) / 2

    def tight(self, u: Array) -> Array:
        return PSDCone().project(dilation(u))

    def room(self, floor: float) -> Any:
        return PSDCone()

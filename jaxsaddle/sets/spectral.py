"""Sets of matrices that are defined by their eigenvalues, and the nuclear norm."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._backend.decompositions import eigh, svd
from .._util.checks import nan_unless
from .._util.inline import where
from .base import AbstractArraySet, matmul, rounding
from .metrics import levelled
from .parameters import check_axes, check_fits, nonnegative
from .simplex import project_simplex
from .terms import AbstractTerm
from .thresholding import compose, shrink_eigenvalues, shrink_singular_values, symmetric


def _check_square(owner: object, shape: tuple[int, ...], name: str) -> None:
    check_axes(owner, shape, name, 2)
    if shape[-1] != shape[-2]:
        kind = type(owner).__name__
        raise ValueError(f"{name}: {kind} holds square matrices, but the point has shape {shape}")


def _null_projector(v: Array) -> tuple[Array, Array]:
    """The projector on the null space of a PSD matrix, and which ascending eigenvalues it has."""
    values, vectors = eigh(v)
    null = values <= rounding(v) * values[..., -1:]
    return compose(vectors, null.astype(v.dtype), vectors.mT), null


class PSDCone(AbstractArraySet):
    """{u : u = uᵀ, u ⪰ 0}: the positive semidefinite matrices, on the last two axes.

    >>> PSDCone().project(jnp.diag(jnp.array([2.0, -1.0]))).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    def _project(self, v: Array, step: Array) -> Array:
        return shrink_eigenvalues(symmetric(v), jnp.zeros((), v.dtype), False)

    def _tangent(self, v: Array, d: Array, step: Array) -> Array:
        null, _ = _null_projector(v)
        return symmetric(d) + self._project(-matmul(null, matmul(d, null)), step)

    def admit(self, step: PyTree) -> PyTree:
        return levelled(step, 2)

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        _check_square(self, shape, name)


class Spectraplex(AbstractArraySet):
    """{u : u = uᵀ, u ⪰ 0, tr u = trace}, on the last two axes.

    Args:
        trace: the sum of the eigenvalues.

    >>> Spectraplex().project(jnp.diag(jnp.array([1.0, 0.5]))).tolist()
    [[0.75, 0.0], [0.0, 0.25]]
    """

    trace: Array

    def __init__(self, trace: Any = 1.0):
        self.trace = nonnegative(trace, "Spectraplex: trace")

    def _project(self, v: Array, step: Array) -> Array:
        u = shrink_eigenvalues(symmetric(v), self.trace, True)
        return nan_unless(self.trace[..., None, None] >= 0, u)

    def _tangent(self, v: Array, d: Array, step: Array) -> Array:
        """The trace is zero, and the block on the null space of `v` is positive semidefinite."""
        (projector, null), d = _null_projector(v), symmetric(d)
        block = matmul(projector, matmul(d, projector))
        rest = jnp.eye(v.shape[-1], dtype=v.dtype) - projector
        # Lifting the range of v above the block's eigenvalues keeps the two apart and in order.
        lift = 2 * jnp.linalg.norm(d, axis=(-2, -1), keepdims=True)
        values, vectors = eigh(block + lift * rest)
        rank = jnp.maximum(jnp.sum(~null, -1, keepdims=True), 1).astype(v.dtype)
        values = where(null, values, jnp.trace(d - block, 0, -2, -1)[..., None] / rank)
        moved = project_simplex(values, jnp.ones_like(values), 0.0, free=~null)
        return d + compose(vectors, moved - values, vectors.mT)

    def _minimize_linear(self, g: Array) -> Array:
        lowest = eigh(symmetric(g))[1][..., :1]
        return self.trace[..., None, None] * lowest * lowest.mT

    def admit(self, step: PyTree) -> PyTree:
        return levelled(step, 2)

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        _check_square(self, shape, name)
        check_fits(self, shape[:-2], name, trace=self.trace)


class NuclearNorm(AbstractTerm):
    """The term weight · Σ σᵢ(u), the sum of the singular values, on the last two axes.

    Args:
        weight: at least zero.

    >>> NuclearNorm(1.0).project(jnp.diag(jnp.array([3.0, 0.5]))).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    weight: Array

    def __init__(self, weight: Any = 1.0):
        self.weight = nonnegative(weight, "NuclearNorm: weight")

    def _project(self, v: Array, step: Array) -> Array:
        u = shrink_singular_values(v, self.weight * step[..., 0, 0])
        return nan_unless(self.weight[..., None, None] >= 0, u)

    def _value(self, v: Array) -> Array:
        return self.weight * jnp.linalg.svd(jnp.nan_to_num(v), compute_uv=False).sum(-1)

    def _tangent(self, v: Array, d: Array, step: Array) -> Array:
        left, values, right = svd(v)
        kept = (values > rounding(v) * values[..., :1]).astype(v.dtype)
        rest = d - matmul(compose(left, kept, left.mT), d)
        rest = rest - matmul(rest, compose(right.mT, kept, right))
        pull = self.weight[..., None, None] * step * compose(left, kept, right)
        return d - pull - rest + self._project(rest, step)

    def admit(self, step: PyTree) -> PyTree:
        return levelled(step, 2)

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        check_axes(self, shape, name, 2)
        check_fits(self, shape[:-2], name, weight=self.weight)

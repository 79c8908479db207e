"""One player's metric t = RᵀR, whose shape is learnt from how the gradient answers probes.

In whitened coordinates a step Δ reads R⁻ᵀΔ and a gradient g reads Rg. A probe moves equally in all
of their directions, and the shape is right when the gradient answers equally in all of them too.
A weight matrix takes a Kronecker product of two factors. Optax's preconditioners are fitted to
gradients and not to their changes, and none gives a set the metric to project in.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend.decompositions import eigh
from .._util import tree
from ..linalg.steps import AbstractMatrixStep
from ..sets import AbstractSet, Free
from ..sets.base import divide, matmul

# The most entries of a player, or of a side of a matrix, whose correlations are undone.
FULL_UP_TO = 128
# Up to this size an unconstrained player is trained as one vector, which compiles much faster.
# A larger one keeps its arrays, and with them their sharding.
PACK_UP_TO = 2**20


def is_packed(space: AbstractSet, v: PyTree) -> bool:
    many = len(jax.tree.leaves(v)) > 1
    return isinstance(space, Free) and many and 0 < tree.size(v) <= PACK_UP_TO


def pack(space: AbstractSet, v: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """A player in the form that its preconditioner takes, and the way back."""
    return ravel_pytree(v) if is_packed(space, v) else (v, lambda same: same)


class DiagonalFactor(eqx.Module):
    """A diagonal factor of R, which broadcasts against its array."""

    root: Float[Array, "*#shape"]
    moment: Float[Array, "*#shape"]  # of the answers seen in this epoch

    def times(self, v: Array, transposed: bool = False) -> Array:
        return self.root * v

    def solve_transposed(self, v: Array) -> Array:
        return v / self.root

    def scaled(self, factor: ArrayLike) -> "DiagonalFactor":
        return DiagonalFactor(self.root * factor, self.moment)

    def observe(self, answer: Array) -> "DiagonalFactor":
        shared = [axis for axis, n in enumerate(self.root.shape) if n == 1]
        return DiagonalFactor(self.root, self.moment + jnp.mean(answer**2, shared, keepdims=True))

    def refitted(self, usual: Float[Array, ""], gain: Float[Array, ""]) -> "DiagonalFactor":
        root = self.root * (1 - gain + gain * divide(self.moment, usual)) ** -0.25
        limit = jnp.finfo(root.dtype).max ** 0.4
        return DiagonalFactor(jnp.clip(root, 1 / limit, limit), jnp.zeros_like(root))


class DenseFactor(eqx.Module):
    """A full factor of R, which acts along one axis of its array."""

    root: Float[Array, "n n"]
    inverse: Float[Array, "n n"]  # of the transpose
    moment: Float[Array, "n n"]
    axis: int = eqx.field(static=True)

    def _along(self, matrix: Array, v: Array) -> Array:
        return matmul(v, matrix.T) if self.axis else matmul(matrix, v)

    def times(self, v: Array, transposed: bool = False) -> Array:
        return self._along(self.root.T if transposed else self.root, v)

    def solve_transposed(self, v: Array) -> Array:
        return self._along(self.inverse, v)

    def scaled(self, factor: ArrayLike) -> "DenseFactor":
        return DenseFactor(self.root * factor, self.inverse / factor, self.moment, self.axis)

    def observe(self, answer: Array) -> "DenseFactor":
        rows = jnp.moveaxis(answer, self.axis, 0).reshape(len(self.root), -1)
        moment = self.moment + matmul(rows, rows.T) / rows.shape[1]
        return DenseFactor(self.root, self.inverse, moment, self.axis)

    def refitted(self, usual: Float[Array, ""], gain: Float[Array, ""]) -> "DenseFactor":
        values, vectors = eigh(jax.lax.stop_gradient(divide(self.moment, usual)))
        change = (1 - gain + gain * jnp.maximum(values, 0)) ** -0.25
        root = matmul(matmul(vectors * change, vectors.T), self.root)
        inverse = matmul(matmul(vectors / change, vectors.T), self.inverse)
        return DenseFactor(root, inverse, jnp.zeros_like(root), self.axis)


class Preconditioner(AbstractMatrixStep):
    """R as a product of factors for each array of a player, or for all of them as one vector."""

    factors: tuple[tuple[DiagonalFactor | DenseFactor, ...], ...]
    answered: Float[Array, ""]  # the summed mean squares of the answers seen in this epoch
    shapes: tuple | None = eqx.field(static=True)  # into which a player of one array is cut
    free: bool = eqx.field(static=True)

    @staticmethod
    def unit(space: AbstractSet, like: PyTree, dtype: jnp.dtype) -> "Preconditioner":
        """The preconditioner t = 1. Only an unconstrained player takes full factors."""
        free, n = isinstance(space, Free), tree.size(like)

        def side(shape: tuple[int, ...], axis: int) -> DiagonalFactor | DenseFactor:
            n = shape[axis]
            if 1 < n <= FULL_UP_TO:
                root, inverse = jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype)
                return DenseFactor(root, inverse, jnp.zeros_like(root), axis)
            shape = (1, n) if axis else (n, 1)
            return DiagonalFactor(jnp.ones(shape, dtype), jnp.zeros(shape, dtype))

        def factors(v: Array) -> tuple[DiagonalFactor | DenseFactor, ...]:
            if free and v.ndim == 2 and v.size and min(v.shape) <= FULL_UP_TO:
                return side(v.shape, 0), side(v.shape, 1)
            return (DiagonalFactor(jnp.ones_like(v), jnp.zeros_like(v)),)

        leaves, zero = jax.tree.leaves(like), jnp.zeros((), dtype)
        if free and 1 < n <= FULL_UP_TO:
            return Preconditioner(((side((n,), 0),),), zero, ((n,),), free)
        shapes = tuple(v.shape for v in leaves) if is_packed(space, like) else None
        return Preconditioner(tuple(map(factors, leaves)), zero, shapes, free)

    def _arrays(self, v: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
        if self.shapes is None:
            leaves, structure = jax.tree.flatten(v)
            return leaves, functools.partial(jax.tree.unflatten, structure)
        flat, unravel = ravel_pytree(v)
        pieces = jnp.split(
            flat, np.cumsum([math.prod(shape) for shape in self.shapes[:-1]], 0, int)
        )
        arrays = list(map(jnp.reshape, pieces, self.shapes))
        return arrays, lambda arrays: unravel(ravel_pytree(arrays)[0])

    def _through(
        self, act: Callable[[Array, DiagonalFactor | DenseFactor], Array], v: PyTree
    ) -> PyTree:
        arrays, restore = self._arrays(v)
        pairs = zip(self.factors, arrays, strict=True)
        return restore([functools.reduce(act, factors, array) for factors, array in pairs])

    def whiten(self, gradient: PyTree) -> PyTree:
        """Return R·gradient."""
        return self._through(lambda v, factor: factor.times(v), gradient)

    def color(self, reading: PyTree) -> PyTree:
        """Return Rᵀ·reading, the step that reads so in whitened coordinates."""
        return self._through(lambda v, factor: factor.times(v, transposed=True), reading)

    def apply(self, v: PyTree) -> PyTree:
        return self.color(self.whiten(v))

    def step(self, like: PyTree) -> PyTree:
        """The metric as the cut takes it: itself, or per-coordinate steps for a set."""
        return self if self.free else self.apply(tree.full_like(like, 1))

    def dual_norm(self, gradient: PyTree) -> Float[Array, ""]:
        """The squared norm gᵀtg of a gradient."""
        reading = self.whiten(gradient)
        return tree.dot(reading, reading)

    def norm(self, motion: PyTree) -> Float[Array, ""]:
        """The squared norm Δᵀt⁻¹Δ of a step."""
        reading = self._through(lambda v, factor: factor.solve_transposed(v), motion)
        return tree.dot(reading, reading)

    def _with(self, factors: list, answered: Array) -> "Preconditioner":
        return Preconditioner(tuple(map(tuple, factors)), answered, self.shapes, self.free)

    def scaled(self, factor: Float[Array, ""]) -> "Preconditioner":
        """The preconditioner factor·t."""
        root = jnp.sqrt(factor)
        return self._with([(f[0].scaled(root), *f[1:]) for f in self.factors], self.answered)

    def observe(self, change: PyTree) -> "Preconditioner":
        """Note the change of the gradient that a probe of unit length caused."""
        answer = self.whiten(change)
        pairs = zip(self.factors, self._arrays(answer)[0], strict=True)
        factors = [[factor.observe(array) for factor in factors] for factors, array in pairs]
        return self._with(factors, self.answered + tree.mean(tree.mul(answer, answer)))

    def refitted(self, gain: Float[Array, ""]) -> "Preconditioner":
        """Shorten the steps where the answers were above their mean, and lengthen the others."""
        gain = jnp.where(self.answered > 0, gain, 0)
        factors = [[f.refitted(self.answered, gain) for f in factors] for factors in self.factors]
        return self._with(factors, jnp.zeros_like(self.answered))

    def restricted(self, space: AbstractSet, like: PyTree) -> "Preconditioner":
        """The nearest preconditioner in whose metric `space` can project."""
        if self.free:
            return self
        steps = jax.tree.leaves(space.admit(self.step(like)))
        return self._with(
            [[DiagonalFactor(jnp.sqrt(t), jnp.zeros_like(t))] for t in steps], self.answered
        )

"""One player's metric t = RᵀR, whose shape is learnt from how the gradient answers probes.

In the frame of R a motion Δ reads R⁻ᵀΔ and a force g reads Rg. A probe moves equally in all
directions of the frame. The shape is right when the gradient answers equally in all of them too.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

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
    """A player in the form that its frame takes, and the way back."""
    return ravel_pytree(v) if is_packed(space, v) else (v, lambda same: same)


class Scale(eqx.Module):
    """A diagonal factor of R, which broadcasts against its array."""

    root: Array
    moment: Array  # of the answers seen in this epoch

    def times(self, v: Array, transposed: bool = False) -> Array:
        return self.root * v

    def under(self, v: Array) -> Array:
        return v / self.root

    def scaled(self, factor: ArrayLike) -> "Scale":
        return Scale(self.root * factor, self.moment)

    def observe(self, answer: Array) -> "Scale":
        shared = [axis for axis, n in enumerate(self.root.shape) if n == 1]
        return Scale(self.root, self.moment + jnp.mean(answer**2, shared, keepdims=True))

    def reshaped(self, usual: Array, gain: Array) -> "Scale":
        root = self.root * (1 - gain + gain * divide(self.moment, usual)) ** -0.25
        limit = jnp.finfo(root.dtype).max ** 0.4
        return Scale(jnp.clip(root, 1 / limit, limit), jnp.zeros_like(root))


class Mix(eqx.Module):
    """A full factor of R, which acts along one axis of its array."""

    root: Array
    inverse: Array  # of the transpose
    moment: Array
    axis: int = eqx.field(static=True)

    def _along(self, matrix: Array, v: Array) -> Array:
        return matmul(v, matrix.T) if self.axis else matmul(matrix, v)

    def times(self, v: Array, transposed: bool = False) -> Array:
        return self._along(self.root.T if transposed else self.root, v)

    def under(self, v: Array) -> Array:
        return self._along(self.inverse, v)

    def scaled(self, factor: ArrayLike) -> "Mix":
        return Mix(self.root * factor, self.inverse / factor, self.moment, self.axis)

    def observe(self, answer: Array) -> "Mix":
        rows = jnp.moveaxis(answer, self.axis, 0).reshape(len(self.root), -1)
        moment = self.moment + matmul(rows, rows.T) / rows.shape[1]
        return Mix(self.root, self.inverse, moment, self.axis)

    def reshaped(self, usual: Array, gain: Array) -> "Mix":
        values, vectors = eigh(jax.lax.stop_gradient(divide(self.moment, usual)))
        change = (1 - gain + gain * jnp.maximum(values, 0)) ** -0.25
        root = matmul(matmul(vectors * change, vectors.T), self.root)
        inverse = matmul(matmul(vectors / change, vectors.T), self.inverse)
        return Mix(root, inverse, jnp.zeros_like(root), self.axis)


class Frame(AbstractMatrixStep):
    """R as a product of factors for each array of a player, or for all of them as one vector."""

    factors: tuple[tuple[Scale | Mix, ...], ...]
    answered: Array  # the summed mean squares of the answers seen in this epoch
    shapes: tuple | None = eqx.field(static=True)  # into which a player of one array is cut
    free: bool = eqx.field(static=True)

    @staticmethod
    def unit(space: AbstractSet, like: PyTree, dtype: jnp.dtype) -> "Frame":
        """The frame of t = 1. Only an unconstrained player takes full factors."""
        free, n = isinstance(space, Free), tree.size(like)

        def side(shape: tuple[int, ...], axis: int) -> Scale | Mix:
            n = shape[axis]
            if 1 < n <= FULL_UP_TO:
                root, inverse = jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype)
                return Mix(root, inverse, jnp.zeros_like(root), axis)
            shape = (1, n) if axis else (n, 1)
            return Scale(jnp.ones(shape, dtype), jnp.zeros(shape, dtype))

        def factors(v: Array) -> tuple[Scale | Mix, ...]:
            if free and v.ndim == 2 and v.size and min(v.shape) <= FULL_UP_TO:
                return side(v.shape, 0), side(v.shape, 1)
            return (Scale(jnp.ones_like(v), jnp.zeros_like(v)),)

        leaves, zero = jax.tree.leaves(like), jnp.zeros((), dtype)
        if free and 1 < n <= FULL_UP_TO:
            return Frame(((side((n,), 0),),), zero, ((n,),), free)
        shapes = tuple(v.shape for v in leaves) if is_packed(space, like) else None
        return Frame(tuple(map(factors, leaves)), zero, shapes, free)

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

    def _through(self, act: Callable[[Array, Scale | Mix], Array], v: PyTree) -> PyTree:
        arrays, restore = self._arrays(v)
        pairs = zip(self.factors, arrays, strict=True)
        return restore([functools.reduce(act, factors, array) for factors, array in pairs])

    def read_force(self, force: PyTree) -> PyTree:
        """Return R·force."""
        return self._through(lambda v, factor: factor.times(v), force)

    def motion_of(self, reading: PyTree) -> PyTree:
        """Return Rᵀ·reading, the motion that reads so in the frame."""
        return self._through(lambda v, factor: factor.times(v, transposed=True), reading)

    def apply(self, v: PyTree) -> PyTree:
        return self.motion_of(self.read_force(v))

    def step(self, like: PyTree) -> PyTree:
        """The metric as the cut takes it: itself, or per-coordinate steps for a set."""
        return self if self.free else self.apply(tree.full_like(like, 1))

    def strength(self, force: PyTree) -> Array:
        """The squared length of a force."""
        reading = self.read_force(force)
        return tree.dot(reading, reading)

    def length(self, motion: PyTree) -> Array:
        """The squared length of a motion."""
        reading = self._through(lambda v, factor: factor.under(v), motion)
        return tree.dot(reading, reading)

    def _with(self, factors: list, answered: Array) -> "Frame":
        return Frame(tuple(map(tuple, factors)), answered, self.shapes, self.free)

    def scaled(self, factor: Array) -> "Frame":
        """The frame of factor·t."""
        root = jnp.sqrt(factor)
        return self._with([(f[0].scaled(root), *f[1:]) for f in self.factors], self.answered)

    def observe(self, change: PyTree) -> "Frame":
        """Note the change of the gradient that a probe of unit length caused."""
        answer = self.read_force(change)
        pairs = zip(self.factors, self._arrays(answer)[0], strict=True)
        factors = [[factor.observe(array) for factor in factors] for factors, array in pairs]
        return self._with(factors, self.answered + tree.mean(tree.mul(answer, answer)))

    def reshaped(self, gain: Array) -> "Frame":
        """Shorten the steps where the answers were above their mean, and lengthen the others."""
        gain = jnp.where(self.answered > 0, gain, 0)
        factors = [[f.reshaped(self.answered, gain) for f in factors] for factors in self.factors]
        return self._with(factors, jnp.zeros_like(self.answered))

    def admitted(self, space: AbstractSet, like: PyTree) -> "Frame":
        """The nearest frame in whose metric `space` can project."""
        if self.free:
            return self
        steps = jax.tree.leaves(space.admit(self.step(like)))
        return self._with([[Scale(jnp.sqrt(t), jnp.zeros_like(t))] for t in steps], self.answered)

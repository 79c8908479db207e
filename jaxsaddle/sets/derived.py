"""Sets that are made from other sets and terms."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .base import AbstractSet, spread
from .spectral import NuclearNorm


class Each(AbstractSet):
    """A copy of the set `part` for each slice of an array along its last `axes` axes.

    >>> from jaxsaddle.sets import Ball
    >>> Each(Ball(), 1).project(jnp.array([[0.0, 4.0], [0.5, 0.5]])).tolist()
    [[0.0, 1.0], [0.5, 0.5]]
    """

    part: AbstractSet
    axes: int = eqx.field(static=True)

    def _map(self, method: Callable, v: Array, *others: Array) -> Array:
        shape = (-1, *v.shape[v.ndim - self.axes :])
        slices = (jnp.reshape(a, shape) for a in (v, *(spread(a, v) for a in others)))
        return jax.vmap(lambda *arrays: method(*arrays))(*slices).reshape(v.shape)

    def project(self, v: Array, step: PyTree = 1.0) -> Array:
        return self._map(self.part.project, v, step)

    def admit(self, step: PyTree) -> PyTree:
        return self._map(self.part.admit, step) if jnp.ndim(step) else step


class Several(AbstractSet):
    """`count` sets of one kind, each for an equal stretch of a vector.

    The parameters of `parts` have a first axis of that length, or none at all if they are shared.
    """

    parts: AbstractSet
    count: int = eqx.field(static=True)

    def _map(self, method: str, v: Array, *others: PyTree) -> Array:
        rows = [spread(a, v).reshape(self.count, -1) for a in (v, *others)]
        axes = jax.tree.map(lambda a: 0 if a.ndim else None, self.parts)
        one = lambda part, rows: getattr(part, method)(*rows)
        return jax.vmap(one, (axes, 0))(self.parts, rows).ravel()

    def project(self, v: Array, step: PyTree = 1.0) -> Array:
        return self._map("project", v, step)

    def admit(self, step: PyTree) -> PyTree:
        return self._map("admit", step) if jnp.ndim(step) else step

    def confine(self, v: Array, step: PyTree = 1.0) -> Array:
        return self._map("confine", v, step)


class SpectralBall(AbstractSet):
    """The matrices, on the last two axes, whose singular values are at most 1.

    >>> SpectralBall().project(jnp.diag(jnp.array([3.0, 0.5]))).tolist()
    [[1.0, 0.0], [0.0, 0.5]]
    """

    def project(self, v: Array, step: PyTree = 1.0) -> Array:
        # Moreau's identity. Its second use restores the digits that a far point cancels.
        for _ in range(2):
            v = v - NuclearNorm().project(v)
        return v

    def admit(self, step: PyTree) -> PyTree:
        return NuclearNorm().admit(step)


class Penalised(AbstractSet):
    """The set `base` with a term on some leaves of the point; `terms` has `None` for the others.

    The proximal map is that of the term and then that of `base`. This is exact where `base`
    leaves the leaf free, and where it bounds each entry of a leaf whose term is `L1`.
    """

    base: AbstractSet
    terms: tuple[AbstractSet | None, ...]

    def _each(self, method: str, v: PyTree, *others: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(v)
        rows = zip(self.terms, leaves, *map(jax.tree.leaves, others), strict=True)
        results = [row[0] if term is None else getattr(term, method)(*row) for term, *row in rows]
        return jax.tree.unflatten(structure, results)

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.base.project(self._each("project", v, spread(step, v)), step)

    def admit(self, step: PyTree) -> PyTree:
        step = self.base.admit(step)
        return step if eqx.is_array_like(step) and not jnp.ndim(step) else self._each("admit", step)

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.base.confine(v, step)

    def value(self, v: PyTree) -> Array | float:
        pairs = zip(self.terms, jax.tree.leaves(v), strict=True)
        return sum((term.value(a) for term, a in pairs if term is not None), self.base.value(v))

    @property
    def has_term(self) -> bool:
        return True

"""The distances by which a proximal step can be held near its centre."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._util import tree
from ...core.metric import proximal_step
from ...sets import AbstractSet
from ...sets.simplex import project_simplex

# The update puts entries at exactly zero, which true entropy could never leave. So entropy is
# taken of u plus this part of the mean entry.
ENTROPY_SHIFT = 0.01


class AbstractRegularizer(eqx.Module):
    """The Bregman distance D(u, v) = h(u) − h(v) − ⟨∇h(v), u − v⟩ on one player's set."""

    @abc.abstractmethod
    def slope(self, u: PyTree, v: PyTree) -> PyTree:
        """Return ∇h(u) − ∇h(v)."""

    @abc.abstractmethod
    def move(self, v: PyTree, force: PyTree, length: Array) -> PyTree:
        """Return the u in the set that minimises D(u, v)/length − ⟨force, u⟩, plus its term."""


class Quadratic(AbstractRegularizer):
    """D(u, v) = ½ Σ (u − v)² / step."""

    space: AbstractSet
    step: PyTree

    def slope(self, u: PyTree, v: PyTree) -> PyTree:
        return tree.div(tree.sub(u, v), self.step)

    def move(self, v: PyTree, force: PyTree, length: Array) -> PyTree:
        return proximal_step(self.space, v, force, self.step, length)[0]


class Entropic(AbstractRegularizer):
    """The Kullback–Leibler divergence on a simplex, whose steps are multiplicative."""

    total: Array

    def _shift(self, v: Array) -> Array:
        return ENTROPY_SHIFT * jnp.asarray(self.total, v.dtype)[..., None] / v.shape[-1]

    def slope(self, u: PyTree, v: PyTree) -> PyTree:
        return tree.map(lambda a, b: jnp.log1p((a - b) / (b + self._shift(b))), u, v)

    def move(self, v: PyTree, force: PyTree, length: Array) -> PyTree:
        def leaf(v: Array, force: Array) -> Array:
            shift = self._shift(v)
            weights = (v + shift) * jnp.exp(length * (force - force.max(-1, keepdims=True)))
            # u = max(c·weights − shift, 0), with the c that gives the total.
            return project_simplex(jnp.broadcast_to(-shift, v.shape), weights, self.total)

        return tree.map(leaf, v, force)

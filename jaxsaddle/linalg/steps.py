"""Positive definite matrices that are known by their product with a vector."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree


class AbstractMatrixStep(eqx.Module):
    """A symmetric positive definite step. Only an unconstrained block can take one."""

    @abc.abstractmethod
    def apply(self, v: PyTree) -> PyTree:
        """Return the matrix times `v`."""


class DenseStep(AbstractMatrixStep):
    """The step RᵀR, kept as its factor R so that rounding cannot make it indefinite."""

    root: Array

    def apply(self, v: PyTree) -> PyTree:
        flat, unflatten = ravel_pytree(v)
        half = jnp.matmul(self.root, flat, precision="highest")
        return unflatten(jnp.matmul(half, self.root, precision="highest"))

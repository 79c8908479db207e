"""Forming H = Q + Aᵀ·diag(ty)·A + a diagonal in a plan's blocks, and inverting it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..steps import AbstractMatrixStep
from .band import BandStep, invert
from .plan import Targets


class ReorderedStep(AbstractMatrixStep):
    """A step that works on the variables in another order."""

    step: BandStep
    order: Int[Array, " padded"]
    place: Int[Array, " n"]

    def apply(self, v: Array) -> Array:
        return self.step.apply(v[self.order])[self.place]


class NormalMatrix(eqx.Module):
    """The entries of Q and A, dense or as sparse values, and where they go in H."""

    Q: Array | None
    A: Array
    targets: Targets
    blocks: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def _assemble(self, ty: Array, diagonal: Array) -> Array:
        """The diagonal blocks and, if there are several, the blocks to their left."""
        Q, A, targets, width = self.Q, self.A, self.targets, self.width
        H = jnp.zeros((min(self.blocks, 2), self.blocks, width, width), diagonal.dtype)
        if Q is not None and targets.of_Q is not None and targets.share is not None:
            H = H.ravel().at[targets.of_Q].add(Q * targets.share).reshape(H.shape)
        elif Q is not None:
            H = H + (Q + Q.T) / 2
        if targets.pairs is not None:
            left, right, row, target = targets.pairs
            H = H.ravel().at[target].add(A[left] * ty[row] * A[right]).reshape(H.shape)
        elif A.size:
            # The barrier keeps the transpose out of the product, which is then a third faster.
            H = H + jnp.matmul(jax.lax.optimization_barrier(A.T * ty), A, precision="highest")
        if self.blocks == 1:
            return H + jnp.diag(diagonal)
        # The padding gets a copy of some variable's entry, and nothing couples to it.
        return H.at[0].add(
            diagonal[targets.order].reshape(-1, width, 1) * jnp.eye(width, dtype=H.dtype)
        )

    def inverse(self, ty: Float[Array, " m"], diagonal: Float[Array, " n"]) -> AbstractMatrixStep:
        """H⁻¹, through which no derivative flows."""
        H = jax.lax.stop_gradient(self._assemble(ty, diagonal))
        if self.blocks == 1:
            return invert(H[0], None)
        order, place = jnp.asarray(self.targets.order), jnp.asarray(self.targets.place)
        return ReorderedStep(invert(H[0], H[1]), order, place)

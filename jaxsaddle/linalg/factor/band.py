"""The inverse of a block-tridiagonal positive definite matrix, as a step of the metric.

A dense matrix is the case of one block.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._backend.decompositions import divide, triangular_inverse
from ..steps import AbstractMatrixStep
from . import dense

Blocks = Float[Array, "blocks width width"]


def _times(matrix: Array, v: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, v, precision="highest")


def _transpose_times(matrix: Array, v: Array) -> Array:
    return jnp.einsum("...ij,...i->...j", matrix, v, precision="highest")


class BandStep(AbstractMatrixStep):
    """H⁻¹ = Rᵀ(I + G)⁻ᵀ(I + G)⁻¹R, which rounding cannot make indefinite.

    R is block diagonal and G has blocks just below the diagonal alone.
    """

    roots: Blocks  # of R
    links: Blocks | None  # of G, the first of them zero; `None` if there is one block

    def apply(self, v: Array) -> Array:
        """Return H⁻¹v, where `v` has blocks·width entries."""
        if self.links is None:
            return _transpose_times(self.roots[0], _times(self.roots[0], v))

        def down(above: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            link, part = block
            part = part - _times(link, above)
            return part, part

        def up(pull: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            link, part = block
            part = part - pull
            return _transpose_times(link, part), part

        parts = _times(self.roots, v.reshape(self.roots.shape[:2]))
        zero = jnp.zeros_like(parts[0])
        _, parts = jax.lax.scan(down, zero, (self.links, parts))
        _, parts = jax.lax.scan(up, zero, (self.links, parts), reverse=True)
        return _transpose_times(self.roots, parts).ravel()


def _factor(diagonal: Blocks, below: Blocks | None, shift: Array) -> BandStep:
    """Block Cholesky, from the lower triangles. After a breakdown every entry is NaN."""
    identity = jnp.eye(diagonal.shape[1], dtype=diagonal.dtype)
    diagonal = diagonal * (1 + shift * identity)
    if below is None:
        return BandStep(triangular_inverse(dense.cholesky(diagonal[0]))[None], None)

    def eliminate(above: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        # A product with the inverse of `above` would lose digits that the next pivot needs.
        coupling = divide(above, blocks[1])
        lower = dense.cholesky(blocks[0] - dense.product(coupling, coupling.T))
        root = triangular_inverse(lower)
        return lower, (root, dense.product(root, coupling))

    return BandStep(*jax.lax.scan(eliminate, identity, (diagonal, below))[1])


def invert(diagonal: Blocks, below: Blocks | None) -> BandStep:
    """Factor H, raising its diagonal as little as rounding allows.

    Args:
        diagonal: H's diagonal blocks, of which the lower triangles are read.
        below: the block to the left of each, the first zero; `None` if there is one block.
    """

    def factor(shift: Array) -> tuple[BandStep, Array]:
        step = _factor(diagonal, below, shift)
        return step, jnp.isfinite(step.roots[-1, -1, -1])  # A NaN reaches every later block.

    return dense.with_least_shift(factor, diagonal.dtype)

"""The convex hull of all orderings of a vector."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .base import AbstractSet, cast, floating
from .metrics import levelled


def _pool(v: Float[Array, " n"], starts: Bool[Array, " n"]) -> Float[Array, " n"]:
    """For each entry, the mean of its block."""
    blocks = jnp.cumsum(starts) - 1
    total = lambda v: jax.ops.segment_sum(v, blocks, len(v), indices_are_sorted=True)[blocks]
    return total(v) / total(jnp.ones_like(v))


def _starts(v: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Where the blocks of the nearest falling sequence begin.

    They are the corners of the concave hull of v's running sums. As in Quickhull, each round
    splits all blocks where they are farthest above their chords. Pooling adjacent violators would
    take a round for each entry.
    """

    def split(state: tuple[Array, Array]) -> tuple[Array, Array]:
        starts = state[0]
        blocks, excess = jnp.cumsum(starts) - 1, v - _pool(v, starts)
        before = jnp.cumsum(excess) - excess
        most = lambda v: jax.ops.segment_max(v, blocks, len(v), indices_are_sorted=True)[blocks]
        corners = (before == most(before)) & (before > most(jnp.where(starts, before, -jnp.inf)))
        return starts | corners, corners.any()

    return jax.lax.while_loop(lambda s: s[1], split, (jnp.arange(len(v)) == 0, jnp.array(True)))[0]


@jax.jit
@functools.partial(jnp.vectorize, signature="(n),(n)->(n)")
def _project(v: Array, corner: Array) -> Array:
    """By isotonic regression of the sorted v less the corner (Negrinho and Martins, 2014)."""
    order = jnp.argsort(-jax.lax.stop_gradient(v))
    falling = v[order]
    starts = _starts(jax.lax.stop_gradient(falling - corner))
    # A second pass restores the digits that a far point cancels.
    offset = falling - _pool(falling, starts)
    return jnp.empty_like(v).at[order].set(offset + _pool(corner - offset, starts))


class Permutahedron(AbstractSet):
    """The hull of the orderings of `corner`, whose entries fall, for each row of one array.

    The largest ⟨s, u⟩ over it weighs the entries of u by their ranks.

    >>> Permutahedron(jnp.array([2.0, 1.0, 0.0])).project(jnp.array([5.0, 0.0, 5.0])).tolist()
    [1.5, 0.0, 1.5]
    """

    corner: Array

    def project(self, v: Array, step: PyTree = 1.0) -> Array:
        v = floating(v)
        return _project(v, cast(self.corner, v.dtype))

    def admit(self, step: PyTree) -> PyTree:
        return levelled(step, 1)

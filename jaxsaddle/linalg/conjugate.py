"""Conjugate gradients on a face of a set, which may end at any step.

The derivative J of the set's projection is the preconditioner, as in Gould, Hribar and Nocedal
(2001). On a curved face J also shortens a move, and so tells the set's own curvature. Lineax's and
JAX's methods need a definite preconditioner, and compile the product several times.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._util import tree
from .._util.inline import where
from .factor.dense import product

# For a force f and steps t, the move J·t·f and the part of f that acts, J·t·f / t.
Face = Callable[[PyTree], tuple[PyTree, PyTree]]


class Move(NamedTuple):
    way: PyTree
    resisted: PyTree  # the force with which the set's curvature opposes it


class Descent(NamedTuple):
    move: Move
    slope: Float[Array, ""]  # the inner product of the way and the force
    left: Float[Array, ""]  # the part of the force that is not yet balanced
    products: Int[Array, ""]


class _Carry(NamedTuple):
    going: Bool[Array, ""]
    descent: Descent
    left: PyTree  # of the force
    direction: Move
    square: Float[Array, ""]  # of what was left before
    first: Float[Array, ""]
    kept: Float[Array, "2 k n"] | None  # the first residuals and their moves, of length one


def conjugate_gradients(
    curvature: Callable[[PyTree], PyTree],
    face: Face,
    force: PyTree,
    is_spent: Callable[[PyTree], Array],
    most: Int[Array, ""],
    keep: int,
) -> Descent:
    """Move until the `curvature` balances the `force`, what still acts `is_spent`, or it is flat.

    Each residual is made orthogonal to the first `keep`. Otherwise rounding would bring back the
    steep directions again and again, and the flat ones would never have their turn.
    """

    def improve(old: _Carry) -> _Carry:
        (move, slope, _, count), left, kept = old.descent, old.left, old.kept
        if kept is not None:
            flat, unflatten = ravel_pytree(left)
            left = unflatten(flat - product(product(kept[1], flat), kept[0]))
        acting = face(left)[1]
        way, passed = face(acting)
        square = tree.dot(left, way)
        if kept is not None:
            row = jnp.stack([ravel_pytree(v)[0] for v in (left, way)]) / jnp.sqrt(square)
            kept = kept.at[:, count].set(row, mode="drop")
        steepest = Move(way, tree.sub(acting, passed))
        direction = tree.add_scaled(steepest, square / old.square, old.direction)
        change = tree.add(curvature(direction.way), direction.resisted)
        length = square / tree.dot(direction.way, change)
        sound = (length > 0) & (length < jnp.inf)
        move = tree.where(sound, tree.add_scaled(move, length, direction), move)
        first = where(count == 0, square, old.first)
        slope += where(sound, length * square, 0)
        new = Descent(move, slope, jnp.sqrt(square / first), count + 1)
        going = sound & ~is_spent(acting) & (new.products < most)
        return _Carry(
            going, new, tree.add_scaled(left, -length, change), direction, square, first, kept
        )

    still, zero = tree.full_like(Move(force, force), 0), jnp.zeros((), tree.dtype(force))
    kept = jnp.zeros((2, keep, tree.size(force)), zero.dtype) if keep else None
    start = _Carry(
        most > 0, Descent(still, zero, zero, jnp.int32(0)), force, still, zero + jnp.inf, zero, kept
    )
    return jax.lax.while_loop(lambda carry: carry.going, improve, start).descent

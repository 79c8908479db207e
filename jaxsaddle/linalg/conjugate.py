"""Conjugate gradients on a face of a set, for a matrix that may be singular.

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

# A curvature is real if it is this many times the ridge.
REAL = 8

# For a force f and steps t, the move J·t·f and the part of f that acts, J·t·f / t.
Face = Callable[[PyTree], tuple[PyTree, PyTree]]


class Resolution(NamedTuple):
    ridge: PyTree  # a curvature of each entry that is too slight to count
    noise: PyTree  # the rounding of each entry of the force

    def cost(self, v: PyTree) -> Float[Array, ""]:
        """That of a move by `v` against the ridge."""
        return tree.dot(tree.mul(self.ridge, v), v)


class Move(NamedTuple):
    way: PyTree
    resisted: PyTree  # the force with which the set's curvature opposes it
    slope: Float[Array, ""]  # the inner product of the way and the force


class _Carry(NamedTuple):
    going: Bool[Array, ""]
    spent: Bool[Array, ""]
    products: Int[Array, ""]
    move: Move
    sure: Move  # the one so far that gains most beyond what noise could
    margin: Float[Array, ""]  # that gain
    direction: Move
    left: PyTree  # of the force
    first: Float[Array, ""]  # the slope of the first direction
    kept: Float[Array, "2 k n"] | None  # the first residuals and their moves, of length one


def conjugate_gradients(
    curvature: Callable[[PyTree], PyTree],
    face: Face,
    force: PyTree,
    resolution: Resolution,
    slight: Float[Array, ""],
    most: Int[Array, ""],
    keep: int,
) -> tuple[Move, Float[Array, ""], Int[Array, ""]]:
    """A move whose `curvature` balances the `force`, the part of that left, and the products taken.

    It ends after `most`, or once the rest would gain only a `slight` amount even against the ridge.
    In a null space rounding alone would drive it far, so a gain that noise could explain counts
    only if real curvature ends the move.

    Each residual is made orthogonal to the first `keep`. Otherwise rounding would bring back the
    steep directions again and again, and the flat ones would never have their turn.
    """
    ridge, noise = resolution

    def improve(old: _Carry) -> _Carry:
        left, kept, count = old.left, old.kept, old.products
        if kept is not None:
            flat, unflatten = ravel_pytree(left)
            left = unflatten(flat - product(product(kept[1], flat), kept[0]))
        acting = face(left)[1]
        way, passed = face(acting)
        square, hidden = tree.dots((left, way), (acting, tree.div(acting, ridge)))
        if kept is not None:
            row = jnp.stack([ravel_pytree(v)[0] for v in (left, way)]) / jnp.sqrt(square)
            kept = kept.at[:, count].set(row, mode="drop")
        steepest = Move(way, tree.sub(acting, passed), square)
        direction = tree.add_scaled(steepest, square / old.direction.slope, old.direction)
        direction = direction._replace(slope=square)
        change = tree.add(curvature(direction.way), direction.resisted)
        change = tree.add(change, tree.mul(ridge, direction.way))
        length = square / tree.dot(direction.way, change)
        sound, spent = (length > 0) & (length < jnp.inf), hidden <= slight
        move = tree.where(sound, tree.add_scaled(old.move, length, direction), old.move)
        margin = move.slope - tree.dot(noise, tree.absolute(move.way))
        sure, margin = tree.where(margin > old.margin, (move, margin), (old.sure, old.margin))
        left, first = tree.add_scaled(left, -length, change), where(count == 0, square, old.first)
        going = sound & ~spent & (count + 1 < most)
        return _Carry(going, spent, count + 1, move, sure, margin, direction, left, first, kept)

    zeros, zero = tree.full_like(force, 0), jnp.zeros((), tree.dtype(force))
    kept = jnp.zeros((2, keep, tree.size(force)), zero.dtype) if keep else None
    still, blank = Move(zeros, zeros, zero), Move(zeros, zeros, zero + jnp.inf)
    start = _Carry(most > 0, most < 0, jnp.int32(0), still, still, zero, blank, force, zero, kept)
    end = jax.lax.while_loop(lambda carry: carry.going, improve, start)
    is_real = end.spent & (end.move.slope > REAL * resolution.cost(end.move.way))
    move = tree.where(is_real, end.move, end.sure)
    return move, jnp.sqrt(end.direction.slope / end.first), end.products

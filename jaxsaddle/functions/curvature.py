"""The metric of a general L, from products with its Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._util import tree
from ..core.metric import Metric, apply
from ..core.problem import Point
from ..linalg.jacobian import map_basis
from ..linalg.probes import noise
from ..linalg.steps import DenseStep
from ..method.scaling import ROUNDING
from ..sets import AbstractSet, Free

PROBES = 6
# Where L is flat, a step goes the usual motion over this.
FLAT = 0.01
# The same for the opponent of a player with an edge. Large multipliers would press that player to
# its edge, where it is slow, and so they would grow without end.
PRESSING = 10.0
# A move of one unit changes a gradient by this many times its terms at most.
STEEPEST = 8
# A full tx answers any ty, as in the method of multipliers. So y takes the long steps that it would
# if x moved by this part of its usual motion.
LEAN = 0.05
# An unconstrained block takes a full matrix if it has at most this many entries, and its
# Hessian columns fit in this many numbers.
FULL_UP_TO, FULL_MEMORY = 256, 2**24

Hessian = Callable[[Point], Point]


class Known(NamedTuple):
    """What the last examination found."""

    drive: Point
    terms: Point  # of each entry of the gradient
    units: Point
    energy: Array


def full_blocks(sets: Point, sizes: Point) -> Point:
    """Whether x, and whether y, takes a full matrix."""

    def is_full(space: AbstractSet, n: int) -> bool:
        return isinstance(space, Free) and 1 < n <= FULL_UP_TO and n * sum(sizes) <= FULL_MEMORY

    return Point(*map(is_full, sets, sizes))


def products(sets: Point, sizes: Point) -> int:
    """The Hessian products that `learn_metric` takes."""
    return PROBES + sum(n for full, n in zip(full_blocks(sets, sizes), sizes, strict=True) if full)


def learn_metric(hessian: Hessian, sets: Point, motion: Point, known: Known, seed: Array) -> Metric:
    """Each step is a coordinate's usual motion over the change that this causes in its gradient."""

    full, zeros = full_blocks(sets, Point(*map(tree.size, motion))), tree.full_like(motion, 0)
    if full.x and not full.y:
        motion = motion._replace(x=tree.scale(LEAN, motion.x))

    def probe(index: Array, sums: Point) -> Point:
        change = hessian(tree.mul(motion, noise(motion, seed * 64 + 32 + index)))
        return tree.add_scaled(sums, 1.25 / PROBES, tree.zero_nonfinite(tree.absolute(change)))

    response = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), probe, tree.full_like(motion, 0))
    # Beside an edge the curvature has no limit, but the gradient's change over a motion has.
    most = STEEPEST * known.energy * jnp.maximum(tree.largest(tree.div(motion, known.units)), 1)
    response = tree.map(
        lambda change, unit: jnp.minimum(change, most / unit), response, known.units
    )
    change = tree.add(response, known.drive)
    tx, ty = map(_diagonal, sets, motion, change, known.units, known.terms)
    if full.y:

        def along_y(v: PyTree) -> tuple[PyTree, PyTree]:
            other, own = hessian(Point(zeros.x, v))
            return tree.scale(-1, own), other

        ty = _full(along_y, ty, tx)
    if full.x:
        tx = _full(lambda v: hessian(Point(v, zeros.y)), tx, ty)
    return Metric(tx, ty)


def drive(residual: Point, gradient: Point, edges: Point) -> Point:
    """What keeps a step from going far beyond the usual motion where L is flat: the residual.

    Under the rounding of the gradient that a set absorbs, a residual is no reason to move. `edges`
    says of x and of y whether L is undefined on the boundary of its set.
    """
    dtype = tree.dtype(gradient)
    parts = (jnp.where(edge, PRESSING, FLAT).astype(dtype) for edge in edges[::-1])
    weighed = Point(*map(tree.scale, parts, tree.absolute(residual)))
    slope = tree.zero_nonfinite(tree.absolute(gradient))
    return tree.add_scaled(weighed, ROUNDING * jnp.finfo(dtype).eps, slope)


def _diagonal(
    space: AbstractSet, motion: PyTree, change: PyTree, units: PyTree, terms: PyTree
) -> PyTree:
    mean = tree.mean(tree.mul(change, units))

    def leaf(usual: Array, change: Array, unit: Array, terms: Array) -> Array:
        return usual / jnp.where(mean > 0, jnp.maximum(change, 1e-9 * mean / unit), terms)

    return space.admit(tree.map(leaf, motion, change, units, terms))


def _full(columns: Callable[[PyTree], tuple], diagonal: PyTree, other: PyTree) -> DenseStep:
    """(∇xx L + ∇xy L·ty·∇yx L)⁻¹, or its mirror image for y; `diagonal` if that fails."""
    steps, unflatten = ravel_pytree(diagonal)
    root, n, eps = jnp.sqrt(steps), steps.size, float(jnp.finfo(steps.dtype).eps)
    identity = jnp.eye(n, dtype=steps.dtype)

    def column(_: Array, e: Array) -> tuple:
        own, cross = columns(unflatten(root * e))
        return root * ravel_pytree(own)[0], cross, apply(other, cross)

    # In units of the diagonal metric, where the entries are of order one at most.
    matrix, cross, stepped = map_basis(column, root)
    for a, b in zip(jax.tree.leaves(cross), jax.tree.leaves(stepped), strict=True):
        axes = list(range(1, a.ndim))
        matrix += jnp.tensordot(a, b, (axes, axes), precision="highest")
    # The first term outweighs rounding; the second bounds the step where L is flat.
    ridge = max(1e-10, 4 * n * eps) * jnp.abs(jnp.diag(matrix)) + eps**0.5
    factor = jnp.linalg.cholesky(matrix + jnp.diag(ridge))
    inverse = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    return DenseStep(jnp.where(jnp.isfinite(inverse).all(), inverse, identity) * root[None])

"""The metric of a general L, from products with its Hessian."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._backend.decompositions import triangular_inverse
from .._backend.kernel import stored
from .._util import tree
from .._util.inline import where
from ..core.metric import Metric, apply
from ..core.problem import Point
from ..linalg.jacobian import accumulate, map_basis
from ..linalg.probes import noise
from ..linalg.steps import DenseStep
from ..method.scaling import ROUNDING
from ..sets import AbstractSet, Free
from ..sets.bounds import bounds
from ..sets.metrics import admits_any

# The least and the most probes, and how many there are for each factor of e in the variables.
LEAST_PROBES, MOST_PROBES, PROBE_RATE = 6, 32, 1.6
# Where L is flat, a step goes the usual motion over this.
FLAT = 0.01
# The same for the opponent of a player with an edge. Large multipliers would press that player to
# its edge, where it is slow, and so they would grow without end.
PRESSING = 10.0
# A move of one unit changes a gradient by this many times its terms at most.
STEEPEST = 8
# A slope shortens a step by this many times as much at most, however big an M it holds.
DRIVEN = 1e3
# A full matrix answers any steps of the opponent, as in the method of multipliers. So the opponent
# takes the long steps that it would if its player moved by this part of its usual motion. But those
# of a coordinate on a bound, or at a term's kink, would only hold the player back. They are this
# part as long.
LEAN, HELD = 0.15, 0.1
# An unconstrained block takes a full matrix if it has at most this many entries, and their number
# times that of all variables is at most this.
FULL_UP_TO, FULL_WORK = 256, 2**24
# So does one of up to this many if L holds this many numbers for each entry of the matrix, and this
# share of the numbers that a dense Hessian would have in its columns. The matrix is then cheap
# beside a gradient.
TALL_UP_TO, TALL, DENSE = 512, 16, 0.25
# θ is at least this over the steps so far. One above the second number is not worth its cost.
CONTRACTION, WORTHWHILE = 30, 0.25

Hessian = Callable[[Point], Point]


class Known(NamedTuple):
    """What the last examination found."""

    point: Point
    drive: Point
    terms: Point  # of each entry of the gradient
    units: Point
    energy: Array
    data: int  # the numbers that L holds
    damped: bool  # the opponent may yet bring curvature that the Hessian does not show


def full_blocks(sets: Point, sizes: Point, data: int) -> Point:
    """Whether x, and whether y, takes a full matrix, if L holds `data` numbers."""

    def is_full(space: AbstractSet, n: int) -> bool:
        small = n <= FULL_UP_TO and n * sum(sizes) <= FULL_WORK
        tall = n <= TALL_UP_TO and data >= n * max(TALL * n, DENSE * sum(sizes))
        return isinstance(space, Free) and n > 1 and (small or tall)

    return Point(*map(is_full, sets, sizes))


def _probes(size: int) -> int:
    """k probes underrate one row in about cᵏ by a factor c, and the worst row sets α for all."""
    return min(max(round(PROBE_RATE * math.log(size)), LEAST_PROBES), MOST_PROBES)


def products(full: Point, sizes: Point) -> int:
    """The Hessian products that `learn_metric` takes. One of each player's makes a whole one."""
    columns = (n for is_full, n in zip(full, sizes, strict=True) if is_full)
    return _probes(sum(sizes)) + sum(columns)


def blank(is_full: bool, v: PyTree) -> PyTree:
    """Zeros in the shape of the step of a player at `v`."""
    if is_full:
        return DenseStep(jnp.zeros((tree.size(v),) * 2, tree.dtype(v)))
    return tree.full_like(v, 0)


def learn_metric(
    hessian: Hessian, sets: Point, full: Point, motion: Point, known: Known, seed: Array
) -> Metric:
    """Each step is a coordinate's usual motion over the change that this causes in its gradient."""
    zeros, count = tree.full_like(motion, 0), _probes(tree.size(motion))
    motion = Point(*map(_even, sets, motion, known.units))
    if full.x != full.y:
        motion = Point(*map(_lean, full, sets, known.point, motion))

    def probe(index: Array) -> Point:
        change = hessian(stored(tree.mul(motion, noise(motion, seed * 64 + 32 + index))))
        return tree.scale(1.25 / count, tree.absolute(change))

    response = accumulate(probe, count, zeros, known.data)
    # Beside an edge the curvature has no limit, but the gradient's change over a motion has.
    most = STEEPEST * known.energy * jnp.maximum(tree.largest(tree.div(motion, known.units)), 1)
    response = tree.map(lambda change, unit: jnp.fmin(change, most / unit), response, known.units)
    drive = tree.map(lambda v, unit: jnp.minimum(v, DRIVEN * most / unit), known.drive, known.units)
    change = tree.add(response, drive)
    tx, ty = map(_diagonal, sets, motion, change, known.units, known.terms)

    # With both terms in the second product, they share its last pass over the data.
    def for_y(v: PyTree) -> PyTree:
        answer = apply(tx, hessian(Point(zeros.x, v)).x)
        return hessian(Point(answer, tree.scale(-1, v))).y

    def for_x(v: PyTree) -> PyTree:
        answer = apply(ty, hessian(Point(v, zeros.y)).y)
        return hessian(Point(v, answer)).x

    damping = tree.div(known.drive, motion) if known.damped else zeros
    if full.y:
        ty = _full(for_y, ty, damping.y)
    if full.x:
        tx = _full(for_x, tx, damping.x)
    return Metric(tx, ty)


def _even(space: AbstractSet, motion: PyTree, units: PyTree) -> PyTree:
    """Coordinates that share one step are expected to move alike, by their root mean square.

    Otherwise the stillest would set that step. The squares of the units are tied where the steps
    are, and at a tie the derivative of the least is the mean.
    """
    if admits_any(space, motion):
        return motion
    tied, mean = jax.jvp(space.admit, (tree.mul(units, units),), (tree.mul(motion, motion),))
    return tree.map(lambda v, t, u: where(v > 0, u * jnp.sqrt(v / t), u), mean, tied, units)


def _lean(is_full: bool, space: AbstractSet, v: PyTree, motion: PyTree) -> PyTree:
    """The motion to expect of a player at `v`, if it or else its opponent has a full matrix."""
    if is_full:
        return tree.scale(LEAN, motion)

    def hold(v: Array, lower: Array, upper: Array, usual: Array) -> Array:
        held = (v <= lower) | (v >= upper) | ((v == 0) & space.has_term)
        return where(held, HELD * usual, usual)

    return tree.map(hold, v, *bounds(space, v), motion)


def contraction(hessian: Hessian, motion: Point, steps: Array) -> Array:
    """The θ at which x's own motion changes its gradient as much as y's does.

    A small θ takes 1/θ steps to pay, so it falls no faster than the steps grow.
    """
    zeros, way = tree.full_like(motion, 0), tree.mul(motion, noise(motion, steps * 64 + 30))
    changes = hessian(Point(way.x, zeros.y)).x, hessian(Point(zeros.x, way.y)).x
    own, cross = tree.dots(*((tree.absolute(change), motion.x) for change in changes))
    theta = jnp.maximum(cross / own, CONTRACTION / jnp.maximum(steps, 1).astype(own.dtype))
    return where((theta <= WORTHWHILE) & jnp.isfinite(own), theta, 1)


def contracted(hessian: Hessian, theta: Array) -> Hessian:
    """The Hessian with `theta` times the curvature of x."""
    return lambda v: Point(hessian(v._replace(x=tree.scale(theta, v.x))).x, hessian(v).y)


def drive(residual: Point, gradient: Point, edges: Point) -> Point:
    """What keeps a step from going far beyond the usual motion where L is flat: the residual.

    Under the rounding of the gradient that a set absorbs, a residual is no reason to move. `edges`
    says of x and of y whether L is undefined on the boundary of its set.
    """
    dtype = tree.dtype(gradient)
    parts = (where(edge, PRESSING, FLAT).astype(dtype) for edge in edges[::-1])
    weighed = Point(*map(tree.scale, parts, tree.absolute(residual)))
    slope = tree.zero_nonfinite(tree.absolute(gradient))
    return tree.add_scaled(weighed, ROUNDING * jnp.finfo(dtype).eps, slope)


def _diagonal(
    space: AbstractSet, motion: PyTree, change: PyTree, units: PyTree, terms: PyTree
) -> PyTree:
    mean = tree.mean(tree.mul(change, units))

    def leaf(usual: Array, change: Array, unit: Array, terms: Array) -> Array:
        return usual / where(mean > 0, jnp.maximum(change, 1e-9 * mean / unit), terms)

    return space.admit(tree.map(leaf, motion, change, units, terms))


def _full(product: Callable[[PyTree], PyTree], diagonal: PyTree, damping: PyTree) -> DenseStep:
    """(∇xx L + ∇xy L·ty·∇yx L + damping)⁻¹ from a `product`, or the same for y; else `diagonal`.

    The damping is Levenberg and Marquardt's. Without it, a linear objective would throw x far
    beyond a curved constraint whose multiplier is still zero.
    """
    steps, unflatten = ravel_pytree(diagonal)
    root, n, eps = jnp.sqrt(steps), steps.size, float(jnp.finfo(steps.dtype).eps)
    identity = jnp.eye(n, dtype=steps.dtype)
    # In units of the diagonal metric, where the entries are of order one at most.
    matrix = map_basis(lambda _, e: root * ravel_pytree(product(unflatten(root * e)))[0], root)
    # The first term outweighs rounding; the second serves where L is flat and nothing drives.
    ridge = max(1e-10, 4 * n * eps) * jnp.abs(jnp.diag(matrix)) + eps**0.5
    ridge += steps * ravel_pytree(damping)[0]
    factor = jnp.linalg.cholesky(matrix + jnp.diag(ridge))
    inverse = triangular_inverse(factor)
    return DenseStep(where(jnp.isfinite(inverse).all(), inverse, identity) * root[None])

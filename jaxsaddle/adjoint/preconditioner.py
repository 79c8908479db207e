"""Making the learned metric fit to precondition the linearised system."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._backend.decompositions import triangular_inverse
from .._util import tree
from .._util.inline import where
from ..core.metric import Metric
from ..core.problem import Point
from ..linalg.probes import noise, signs
from ..linalg.steps import DenseStep
from ..sets import AbstractSet
from ..sets.metrics import admits_any

SWEEPS, PROBES = 4, 4
# The norms to which a weak row of the preconditioned matrix is raised, and a strong one lowered.
LEAST_NORM, MOST_NORM = 0.1, 4.0
# A row of fewer roundings than this counts as zero.
ULPS = 100


def _root_times(step: PyTree, v: PyTree) -> PyTree:
    if not isinstance(step, DenseStep):
        return tree.mul(tree.map(jnp.sqrt, step), v)
    flat, unflatten = ravel_pytree(v)
    return unflatten(jnp.matmul(flat, step.root, precision="highest"))


def _row_norms(matrix: Callable, steps: Metric, like: Point, sweep: Array, draw: Callable) -> Point:
    """Those of the matrix times the root of the steps, from probes that `draw` makes."""

    def add_probe(index: Array, norms: Point) -> Point:
        response = matrix(Point(*map(_root_times, steps, draw(like, 1 + sweep * PROBES + index))))
        return tree.map(jnp.hypot, norms, response)

    return tree.scale(PROBES**-0.5, _repeat(PROBES, add_probe, tree.full_like(like, 0)))


def _scaled(step: PyTree, factor: PyTree) -> PyTree:
    if not isinstance(step, DenseStep):
        return tree.mul(step, factor)
    return DenseStep(step.root * jnp.sqrt(ravel_pytree(factor)[0]))


def _own_steps(step: PyTree, like: PyTree) -> PyTree:
    """The step of each coordinate if the others stand still: one over the inverse's diagonal."""
    if not isinstance(step, DenseStep):
        return step
    return ravel_pytree(like)[1](1 / jnp.sum(triangular_inverse(step.root) ** 2, 1))


def _untied(space: AbstractSet, factors: PyTree) -> PyTree:
    """Ones where the set ties steps together. Shorter ones would there only hide what it holds."""
    if admits_any(space, factors):
        return factors
    draw, ones = noise(factors, jnp.int32(0)), tree.full_like(factors, 1)
    for way in 1, -1:  # The least step of a block is kept, and it is another in each round.
        trial = tree.map(jnp.exp, tree.scale(way, draw))
        factors = tree.map(where, tree.map(jnp.equal, space.admit(trial), trial), factors, ones)
    return factors


def lower_strong_rows(metric: Metric, sets: Point, hessian: Callable, point: Point) -> Metric:
    """Shorten the steps that are far too long for their rows of the Hessian at the answer.

    Beside an edge, as at the small entries of x log x, the curvature is many orders above what
    the solve's steps allow for. Next to such a row all others would pass for singular.
    """
    own = Point(*map(_own_steps, metric, point))

    def lowered(factor: Array, own: Array, norm: Array) -> Array:
        norm *= jnp.sqrt(factor) * jnp.sqrt(own)
        return where(jnp.isfinite(norm), jnp.minimum(factor * MOST_NORM / norm, 1), factor)

    def sweep(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        old, number, _ = carry
        norms = _row_norms(hessian, Metric(*map(_scaled, metric, old)), point, number, signs)
        new = tree.map(lowered, old, own, norms)
        unsettled = tree.largest(tree.map(jnp.log2, tree.div(new, old))) > 1
        return new, number + 1, unsettled & (number + 1 < 2 * SWEEPS)

    start = tree.full_like(point, 1), jnp.int32(0), jnp.array(True)
    factors = jax.lax.while_loop(lambda carry: carry[2], sweep, start)[0]
    steps = zip(sets, map(_scaled, metric, map(_untied, sets, factors)), strict=True)
    return Metric(*(t if isinstance(t, DenseStep) else space.admit(t) for space, t in steps))


def raise_weak_rows(metric: Metric, sets: Point, K: Callable, P: Callable, like: Point) -> Metric:
    """Lengthen the steps that are far too short for their rows of K.

    A solve that started near its answer has learned little, and such rows would pass for singular.
    Coordinates are raised that the projection's derivative P leaves alone, or that a term all but
    holds, as `Entropy` does its small entries. The others' rows hold the rounding of P.
    """
    probe, dtype = signs(like, jnp.int32(0)), tree.dtype(like)
    least = ULPS * jnp.finfo(dtype).eps

    def is_raised(player: int, space: AbstractSet) -> PyTree:
        if not space.has_term:
            return tree.map(jnp.equal, P(probe)[player], probe[player])
        scaled = lambda a: tree.scale(1 / a, P(tree.scale(a, probe))[player])
        pair = jax.lax.map(scaled, jnp.array([1, 3], dtype))
        return tree.map(lambda v: jnp.abs(v[0] - v[1]) < least * jnp.abs(v[0]), pair)

    def raised(first: Array, step: Array, norm: Array, wanted: Array) -> Array:
        norm *= jnp.sqrt(step)
        return where(wanted & (norm > least), jnp.maximum(first, step * LEAST_NORM / norm), step)

    def block(first: PyTree, *rest: PyTree) -> PyTree:
        return first if isinstance(first, DenseStep) else tree.map(raised, first, *rest)

    def sweep(number: Array, steps: Metric) -> Metric:
        return Metric(*map(block, metric, steps, _row_norms(K, steps, like, number, noise), wanted))

    wanted = [is_raised(*player) for player in enumerate(sets)]
    return _repeat(SWEEPS, sweep, metric)


def _repeat(count: int, body: Callable, carry: PyTree) -> PyTree:
    return jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(count), lambda i, c: jax.lax.stop_gradient(body(i, c)), carry
    )

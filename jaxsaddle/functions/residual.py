"""The projected gradient of a point, over the size of its terms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._util import tree
from .._util.inline import clip, where
from ..core.problem import Point, Reading
from ..sets import AbstractSet
from ..sets.metrics import admits_any

# No step of the test is longer than the largest number to this power.
STEP_POWER = 0.8
# In this many rungs a step grows by one over the rounding unit.
RUNGS = 8
# A rung is tried again while that cuts its error to this part.
GAIN = 0.9


class Scales(NamedTuple):
    """What the error is relative to."""

    size: Point  # of each coordinate, never zero
    terms: Point  # of each entry of the gradient


class Residual(NamedTuple):
    projected: Point
    reading: Reading
    unresolved: Float[Array, ""]  # the error that a cut step may have lost in rounding


class _Rung(NamedTuple):
    number: Int[Array, ""]
    going: Bool[Array, ""]
    projected: PyTree
    excused: PyTree  # the part of the force that is taken for an error of the gradient
    error: Float[Array, ""]  # of the rungs below
    tried: Float[Array, ""]  # the error of the last try at this one


def residual(sets: Point, point: Point, value: Array, gradient: Point, scales: Scales) -> Residual:
    """It comes from a step of size/terms."""
    force = Point(tree.scale(-1, gradient.x), gradient.y)
    found = zip(*map(_player, sets, point, force, *scales), strict=True)
    projected, step, errors, unresolved = (Point(*pair) for pair in found)
    # A projection can hide an infinite gradient, and a maximum a NaN.
    merit = tree.total(tree.map(lambda r, t, g: r * t * r + 0 * g, projected, step, gradient))
    # Outside the domain of L a formula such as 1/x for the slope of log x may still work.
    merit = where(jnp.isfinite(value), jnp.sqrt(merit), jnp.nan)
    error = where(jnp.isnan(merit), jnp.nan, tree.largest(errors))
    return Residual(projected, Reading(error, merit), tree.largest(unresolved))


def _player(space: AbstractSet, z: PyTree, force: PyTree, size: PyTree, terms: PyTree) -> tuple:
    """The projected gradient, the step that the set admits, the error, and what that may miss."""
    if not tree.size(z):
        return z, z, None, None
    limits = jnp.finfo(tree.dtype(z))
    longest = limits.max**STEP_POWER
    # Rounding would lose the step of a coordinate that has outgrown its size.
    wanted = tree.map(lambda s, z, d: jnp.maximum(s, 1e-3 * jnp.abs(z)) / d, size, z, terms)
    asked = tree.map(lambda t: clip(t, 1 / longest, longest), wanted)
    step = last = space.admit(asked)
    if admits_any(space, asked):
        projected = _projected(space, z, force, step)
        error = tree.largest(tree.div(projected, terms))
    else:
        projected, error, last = _ladder(space, *tree.constant((z, force, terms, step, asked)))

    def missed(z: Array, force: Array, step: Array, wanted: Array, terms: Array) -> Array:
        lost = jnp.minimum(jnp.abs(force), limits.eps * jnp.abs(z) / step)
        return where(wanted > 4 * step, lost / terms, 0)

    return projected, step, error, tree.largest(tree.map(missed, z, force, last, wanted, terms))


def _projected(space: AbstractSet, z: PyTree, force: PyTree, step: PyTree) -> PyTree:
    return tree.div(tree.sub(space.project(tree.add(z, tree.mul(step, force)), step), z), step)


def _ladder(
    space: AbstractSet, z: PyTree, force: PyTree, terms: PyTree, first: PyTree, asked: PyTree
) -> tuple[PyTree, Float[Array, ""], PyTree]:
    """The projected gradient, its error and the last step, where entries are tied to one step.

    The `first` suits the entries with the largest terms, and hardly moves the others. So longer
    ones follow until each entry has had the step that it `asked` for. The residual of an entry
    that has had its turn is taken off its force, or it would spill over into the others'.
    """
    dtype = tree.dtype(z)
    eps = float(jnp.finfo(dtype).eps)
    step_of = lambda number: tree.scale(eps ** (-number.astype(dtype) / RUNGS), first)
    # By how much the step of a rung falls short for each entry. One means that it suits.
    shortfall = lambda number: tree.map(
        lambda asked, t: where(asked > 2 * t, asked / t, 1), asked, step_of(number)
    )
    served = lambda number, left: tree.map(
        lambda v, short: where((short == 1) & (number >= 0), v, 0), left, shortfall(number)
    )
    error_of = lambda number, left: tree.largest(tree.div(left, tree.mul(terms, shortfall(number))))

    def climb(old: _Rung) -> _Rung:
        number, rest = old.number, tree.sub(force, old.excused)
        left = tree.add(old.excused, _projected(space, z, rest, step_of(number)))
        error = error_of(number, tree.sub(left, served(number - 1, left)))
        again = (number > 0) & (error > old.error + eps) & (error < GAIN * old.tried)
        going = again | ((tree.largest(shortfall(number)) > 1) & (number < RUNGS))
        errors = tree.where(again, (old.error, error), (jnp.maximum(old.error, error), jnp.inf))
        return _Rung(number + ~again, going, left, served(number - again, left), *errors)

    zeros, zero = tree.full_like(z, 0), jnp.zeros((), dtype)
    start = _Rung(jnp.int32(0), jnp.array(True), zeros, zeros, zero, zero + jnp.inf)
    end = jax.lax.while_loop(lambda rung: rung.going, climb, start)
    error = jnp.maximum(end.error, error_of(end.number - 1, end.projected))
    return end.projected, error, step_of(end.number - 1)

"""What one player wins by a move, if its opponent answers with one step.

For an L that is linear in the opponent this is the augmented Lagrangian, with the opponent's steps
as its penalty. The answer can only lower the payoff, so at a saddle point no move raises it.
"""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._backend.jaxprs import multiply_adds
from .._util import tree
from .._util.inline import where
from ..core.metric import Metric, apply, proximal_step
from ..core.problem import Point
from ..linalg.conjugate import Face
from ..linalg.jacobian import UNSUPPORTED, linearize
from ..sets import AbstractSet, Free

if TYPE_CHECKING:
    from .problem import Lagrangian

# A face of over this many entries is dear if a product with it takes this many multiply-adds, and
# this many for each number of the point and the data.
SMALL, CHEAP, DEAR = 256, 2**21, 64


class Payoff(NamedTuple):
    value: Float[Array, ""]  # NaN where L or its gradient is not finite
    force: PyTree  # its gradient, without that of the player's term
    curvature: Callable[[PyTree], PyTree]  # by how much a move lowers the force
    answer: PyTree  # where the opponent's step ends


def paired(own: int, mine: PyTree, theirs: PyTree) -> Point:
    return Point(theirs, mine) if own else Point(mine, theirs)


def payoff(problem: "Lagrangian", own: int, point: Point, metric: Metric, units: Point) -> Payoff:
    """That of x, or if `own` is 1 of y, at `point`."""
    other, sign, sets = 1 - own, (-1, 1)[own], problem._sets
    size, zeros = tree.add(tree.absolute(point), units), tree.full_like(point, 0)
    (value, gradient), change = linearize(problem.exact._value_and_gradient, point, size)
    value = where(tree.all_finite(gradient), sign * value - sets[own].value(point[own]), jnp.nan)
    force = tree.scale(sign, gradient[own])

    def bend(mine: PyTree, theirs: PyTree) -> Point:
        return tree.scale(-sign, change(paired(own, mine, theirs))[1])

    if not problem.sizes[other]:
        return Payoff(value, force, lambda v: bend(v, zeros[other])[own], point[other])
    opponent = sets[other], point[other], tree.scale(-sign, gradient[other]), metric[other]
    (moved, acted), answers = proximal_step(*opponent), face(*opponent)[1]
    answer = tree.sub(moved, point[other])
    value += sets[other].value(moved) - tree.dot(answer, tree.add_scaled(opponent[2], -0.5, acted))
    curvature = lambda v: bend(v, answers(bend(v, zeros[other])[other])[0])[own]
    return Payoff(value, tree.sub(force, bend(zeros[own], answer)[own]), curvature, moved)


def face(space: AbstractSet, z: PyTree, force: PyTree, step: PyTree) -> tuple[PyTree, Face]:
    """A point of the face on which a step from z lands, and that face."""
    if isinstance(space, Free):
        return z, lambda change: (apply(step, change), change)
    aim = tree.add(z, tree.mul(step, force))
    size = tree.add(tree.absolute(z), tree.absolute(aim))
    landed, slope = linearize(lambda v: space.project(v, step), aim, size)

    def answers(change: PyTree) -> tuple[PyTree, PyTree]:
        move = slope(tree.mul(step, change))
        return move, tree.div(move, step)

    return landed, answers


def term_slope(space: AbstractSet, z: PyTree) -> PyTree:
    """The gradient of the set's term, and zero wherever autodiff finds none."""
    if space.has_term:
        with contextlib.suppress(*UNSUPPORTED):
            return tree.zero_nonfinite(jax.grad(space.value)(z))
    return tree.full_like(z, 0)


def is_dear(space: AbstractSet, z: PyTree, step: PyTree, data: int) -> bool:
    """Whether a product with a `face` would dwarf one with the `data`, as for a large spectrum."""
    if isinstance(space, Free) or tree.size(z) <= SMALL:
        return False
    answers = jax.make_jaxpr(lambda z, step: face(space, z, z, step)[1](z))(z, step)
    return multiply_adds(answers.jaxpr) > max(CHEAP, DEAR * (tree.size(z) + data))

"""The optimality conditions, linearised.

With F = (∇x L, −∇y L) and any positive diagonal t, a saddle point has z = Π(v), v = z − t·F(z).
Let P = ∂Π/∂v and J = ∂F/∂z, and let π and f be the changes that the parameters cause in Π and F.
Then dz = π + P·dv, and dv = dz − t·(J·dz + f). Multiplied by Pᵀ/t, with the sign of y's rows
turned, that is a symmetric system for dv:

    Pᵀ((I − P)/t + JP)·dv = Pᵀ(π/t − Jπ − f)

On a box it is the Hessian of L in the coordinates that are not at a bound. For an operator that
is not symmetric, and the transposed system has its transpose in its place.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._backend.branches import branchless
from .._util import tree
from ..core.problem import AbstractProblem, Point
from .hessian import Hessian


def _field(problem: AbstractProblem, point: Point) -> Point:
    return _turn(problem.gradient(point))


def _turn(v: Point) -> Point:
    return Point(v.x, tree.scale(-1, v.y))


def _project(problem: AbstractProblem, v: Point, step: Point) -> Point:
    return Point(problem.X.project(v.x, step.x), problem.Y.project(v.y, step.y))


def _confine(problem: AbstractProblem, v: Point) -> Point:
    return Point(problem.X.confine(v.x), problem.Y.confine(v.y))


def _change(function: Callable, primals: tuple, tangents: tuple, *fixed: PyTree) -> PyTree:
    """A directional derivative. In `tangents` and in the result, `None` stands for zero."""
    plain = branchless(function, *primals, *fixed)
    return eqx.filter_jvp(lambda *moving: plain(*moving, *fixed), primals, tangents)[1]


def _filled(change: PyTree, like: PyTree) -> PyTree:
    return tree.map(lambda v, d: jnp.zeros_like(v) if d is None else d, like, change)


def value_change(problem: AbstractProblem, change: PyTree, point: Point, step: Point) -> Array:
    """The envelope theorem: the point stays where it is, but for being carried along by its set."""
    v = tree.sub(point, tree.mul(step, _field(problem, point)))
    carried = _change(_project, (problem,), (change,), v, step)
    # A term that is finite everywhere carries nothing, and need not be differentiated at its kink.
    domain = _change(_confine, (problem,), (change,), v)
    carried = tree.map(lambda _, moves, d: None if moves is None else d, point, domain, carried)
    # A problem's own `value` may drop terms that vanish at the answer; their derivatives do not.
    result = _change(AbstractProblem.value, (problem, point), (change, carried))
    return jnp.zeros((), tree.dtype(point)) if result is None else result


def point_change(
    problem: AbstractProblem,
    change: PyTree,
    point: Point,
    hessian: Hessian,
    step: Point,
    solver: Callable[[AbstractProblem, Callable, Callable], Callable],
) -> Point:
    """The implicit function theorem. `solver(problem, K, P)` returns the map b ↦ K⁺b.

    Given also a matrix M of the same scaling and its transpose, that map returns M⁺b.
    """
    v = tree.sub(point, tree.mul(step, _turn(hessian.gradient)))
    project = branchless(_project, problem, v, step)
    P = jax.linearize(lambda v: project(problem, v, step), v)[1]

    def restrict(move: Point, force: Point) -> Point:
        """Pᵀ(move/t + force), with y's sign turned. P/t is symmetric."""
        return _turn(tree.div(P(tree.add(move, tree.mul(step, force))), step))

    def K(w: Point, H: Callable = hessian.times) -> Point:
        along = P(w)
        return restrict(tree.sub(w, along), _turn(H(along)))

    carried = _change(_project, (problem,), (change,), v, step)
    force = _filled(_change(_field, (problem, point), (change, carried)), point)
    carried = _filled(carried, point)
    b = restrict(carried, tree.scale(-1, force))
    # A second derivative fails in JAX if K has none, so it is made to depend on the point.
    one = 1 + 0 * tree.total(point)
    solve, matvec = solver(problem, K, P), lambda w: _tied(tree.scale(one, K(w)))
    if hessian.transposed is None:
        dv = jax.lax.custom_linear_solve(matvec, _tied(b), lambda _, b: solve(b), symmetric=True)
    else:
        transposed = functools.partial(K, H=hessian.transposed)
        forward, backward = (
            (lambda _, b: solve(b, K, transposed)),
            lambda _, b: solve(b, transposed, K),
        )
        dv = jax.lax.custom_linear_solve(matvec, _tied(b), forward, backward)
    return tree.add(carried, P(dv))


def _tied(b: Point) -> Point:
    """JAX transposes a linear solve only if every leaf of the right side depends on tangents."""
    nothing = 0 * tree.total(b)
    return tree.map(lambda v: v + nothing, b)

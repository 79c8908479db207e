"""Derivatives from the optimality conditions, whatever steps led to the answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._backend.precision import full_precision
from .._util import tree
from .._util.inline import where
from .._util.tree import constant
from ..core import loop, options
from ..core.metric import Metric, apply
from ..core.problem import AbstractProblem, Point
from ..core.solution import Solution
from ..core.status import Status
from ..linalg.krylov import least_squares
from ..linalg.steps import AbstractMatrixStep
from ..method.structure import structure_of
from .base import AbstractFinalAdjoint
from .batching import by_groups
from .failure import guarded, refused
from .hessian import OnceDifferentiable, hessian
from .preconditioner import lower_strong_rows, raise_weak_rows
from .sensitivity import point_change, value_change


class ImplicitAdjoint(AbstractFinalAdjoint):
    """The default: differentiate the conditions z = Π(z ∓ t·∇L(z)) that the answer meets.

    The point takes one matrix-free linear solve, by least squares if the problem is degenerate,
    and `value` takes none. Memory does not grow with the steps. If the solve or the linear solve
    fails, the derivative is NaN.

    Args:
        tol: the relative residual of the linear solve; by default a hundredth of the solve's
            `tol`, and 1e-5 at most.
        max_steps: the most Hessian products that the linear solve may take.

    >>> import jaxsaddle as js
    >>> def root(a):
    ...     L = lambda x, y: x**2 / 2 + y * (a - 2 * x)
    ...     return js.solve(L, 0.0, 0.0, adjoint=js.ImplicitAdjoint(tol=1e-6)).x
    >>> round(float(jax.grad(root)(3.0)), 3)
    0.5
    """

    tol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    batchable: ClassVar[bool] = False  # Programs of release 0.1.0 may read it. Nothing here does.

    def __init__(self, tol: float | None = None, max_steps: int = 100_000):
        self.tol = None if tol is None else float(options.tolerance(tol, jnp.dtype("float64")))
        self.max_steps = int(options.step_count(max_steps, "max_steps"))

    def search(
        self, task: loop.Task, start: Point, history: bool, watch: Callable | None
    ) -> loop.State:
        iterate = lambda: loop.iterate(task, loop.begin(task, start, history), watch=watch)
        return by_groups(iterate) if watch is None else iterate()

    def differentiate(self, task: loop.Task, state: loop.State) -> Solution:
        success = state.status == Status.converged.value
        found = _Found(state.best, success, state.solver.metric, constant(task.tol), self)
        point = _point(task.problem, found)
        value = _value(task.problem, point, found)
        return loop.conclude(task, dataclasses.replace(state, best=point), value)


class _Found(NamedTuple):
    """What the loop left behind. None of it has derivatives."""

    point: Point
    success: Array
    metric: Metric
    tol: Array
    adjoint: ImplicitAdjoint

    def refitted(self, problem: AbstractProblem) -> "_Found":
        """With a metric that suits the curvature at the answer, unless that is constant."""
        if structure_of(problem).units is not None:
            return self
        problem = constant(problem)
        sets, times = Point(problem.X, problem.Y), hessian(problem, self.point).times
        return self._replace(metric=lower_strong_rows(self.metric, sets, times, self.point))

    def step(self, problem: AbstractProblem) -> Point:
        """The diagonal t, which weighs a coordinate against its gradient to tell if it is held."""
        point, full = self.point, [isinstance(t, AbstractMatrixStep) for t in self.metric]
        if any(full) and structure_of(problem).units is not None:
            return _balanced_step(constant(problem), point)
        # A block with a matrix step is unconstrained, so any t does for it.
        blocks = zip(point, self.metric, full, strict=True)
        return Point(*(tree.full_like(v, 1) if is_full else t for v, t, is_full in blocks))

    def solver(self, problem: AbstractProblem, K: Callable, P: Callable) -> Callable:
        """b ↦ K⁺b. The learned metric mends the scaling of K as it mended that of the solve."""
        tol = jnp.minimum(self.tol / 100, 1e-5) if self.adjoint.tol is None else self.adjoint.tol
        tol = jnp.maximum(tol, 8 * jnp.finfo(self.tol.dtype).eps)
        max_steps = where(self.success, jnp.int32(self.adjoint.max_steps), 0)
        metric = self.metric
        if structure_of(problem).units is None:  # Otherwise it is equilibrated from the start.
            sets = Point(problem.X, problem.Y)
            metric = constant(raise_weak_rows(metric, sets, K, P, self.point))
        structure, step = structure_of(constant(problem)), self.step(problem)

        def solve(b: Point, M: Callable | None = None, transposed: Any = None) -> Point:
            def iterate() -> Point:
                # Made here, a factor is held for one group of a batch at a time.
                steps = constant(structure.preconditioner(metric, step, P))
                T = lambda v: Point(*map(apply, steps, v))
                if M is None:
                    return least_squares(K, T, b, tol, max_steps)
                # [[0, M], [Mᵀ, 0]] is symmetric, and has the singular values of M.
                dilated, both = lambda v: (M(v[1]), transposed(v[0])), lambda v: tuple(map(T, v))
                return least_squares(dilated, both, (b, tree.full_like(b, 0)), tol, max_steps)[1]

            return by_groups(iterate)

        return solve


def _balanced_step(problem: AbstractProblem, point: Point) -> Point:
    """Steps from the sizes of x and y in the problem's units.

    A factored metric has so large a ty that a row's residual could outweigh its multiplier.
    """
    structure = structure_of(problem)
    units = structure.units
    assert units is not None
    sizes = tree.div(tree.add(tree.absolute(point), structure.first_motion(point)), units)
    ratio, squares = tree.mean(sizes.y) / tree.mean(sizes.x), tree.mul(units, units)
    return Point(tree.full_like(point.x, 1), tree.scale(ratio, squares.y))


@eqx.filter_custom_jvp
def _point(problem: AbstractProblem, found: _Found) -> Point:
    return found.point


@_point.def_jvp
@full_precision()
def _point_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    (problem, found), (change, _) = primals, tangents
    point = _point(problem, found)  # A higher derivative comes back to this rule.
    try:
        own, curvature = found.refitted(problem), hessian(problem, point)
    except OnceDifferentiable as error:
        return point, refused(str(error), change, point)

    def derivative(change: PyTree) -> Point:
        return point_change(problem, change, point, curvature, own.step(problem), own.solver)

    return point, guarded(derivative, change, found.success)


@eqx.filter_custom_jvp
def _value(problem: AbstractProblem, point: Point, found: _Found) -> Array:
    return problem.value(point)


@_value.def_jvp
@full_precision()
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (problem, point, found), (change, _, _) = primals, tangents

    def derivative(change: PyTree) -> Array:
        return value_change(problem, change, point, found.step(problem))

    return _value(problem, point, found), guarded(derivative, change, found.success)

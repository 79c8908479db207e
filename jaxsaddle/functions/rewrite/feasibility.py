"""Finding out whether `minimize` failed because its constraints cannot all be met."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._util import tree
from ...adjoint.dispatch import run_task
from ...core.options import make_task
from ...core.problem import Point
from ...core.solution import Solution
from ...core.status import Status
from ...method.adaptive import Adaptive
from ...sets import as_set
from ...sets.base import divide
from ..function import AbstractFunction
from ..problem import Lagrangian
from .constrained import Constrained, Constraints, Weighted, excess

TOL_IN_ULPS, MAX_STEPS = 64, 5000


class Shortfall(AbstractFunction):
    """Half the squared violation, with each constraint in its own unit."""

    weighted: Weighted

    def constraints(self, x: PyTree) -> Constraints:
        return self.weighted.parts.with_aux(x, None)[1][0]

    def ray(self, x: PyTree) -> Constraints:
        """The weights of the constraints in the gradient."""
        units = tree.scale(1 / tree.largest(self.weighted.units), self.weighted.units)
        return tree.mul(units, tree.mul(units, excess(self.constraints(x))))

    def __call__(self, x: PyTree, y: None) -> Array:
        return tree.dot(self.ray(x), excess(self.constraints(x))) / 2

    def restore(self, solution: Solution) -> Solution:
        return solution


def diagnose(problem: Constrained, x0: PyTree, solution: Solution) -> Solution:
    """After `diverged` or `stalled`, minimise the violation, and say so if it cannot vanish."""
    if solution.status not in (Status.diverged, Status.stalled) or not problem.sizes.y:
        return solution
    shortfall, dtype = Shortfall(problem.function), tree.dtype(x0)
    search = Lagrangian(
        function=shortfall,
        X=problem.X,
        Y=as_set(None, None),
        fixed=(None, None),
        sizes=Point(problem.sizes.x, 0),
    )
    task = make_task(search, Adaptive(), TOL_IN_ULPS * jnp.finfo(dtype).eps, MAX_STEPS, dtype)
    found = run_task(task, Point(x0, None))
    proved, nearest = _certify(problem, found.x, solution)
    return nearest if proved and found.status in (Status.converged, Status.stalled) else solution


@eqx.filter_jit
def _certify(problem: Constrained, x: PyTree, failed: Solution) -> tuple[Array, Solution]:
    """Whether the convex φ = ⟨ray, constraints⟩ is positive on X within a huge radius of x.

    With g = ∇φ(x) and u = Π(x − s·g), any v in X has φ(v) ≥ φ(x) + ⟨g, u − x⟩ − ‖u − x‖‖v − u‖/s.
    """
    shortfall = Shortfall(problem.function)
    ray = shortfall.ray(x)
    ray = tree.scale(1 / tree.largest(ray), ray)
    value, slope = jax.value_and_grad(lambda v: tree.dot(ray, shortfall.constraints(v)))(x)
    eps = jnp.finfo(value.dtype).eps
    radius = (1 + jnp.sqrt(tree.dot(x, x))) * eps ** (-1 / 3)
    moved = tree.sub(problem.X.confine(tree.add_scaled(x, -divide(radius**2, value), slope)), x)
    least = value + tree.dot(slope, moved) - jnp.sqrt(tree.dot(moved, moved)) * value / radius
    clear = value > eps**0.5 * tree.dot(tree.absolute(slope), tree.absolute(x))

    code, zeros = jnp.int32(Status.infeasible), tree.full_like(ray, 0)
    nearest = problem.present(dataclasses.replace(failed, x=x, y=zeros, history=None), None)
    nearest = dataclasses.replace(nearest, code=code, ray=ray, history=failed.history)
    return clear & (least > 0.01 * value), nearest

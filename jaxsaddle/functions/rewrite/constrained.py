"""The Lagrangian of an objective and its constraints, and the solution in their terms."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._util import tree
from ..._util.tree import constant
from ...core.solution import Solution
from ...linalg.probes import noise
from ...sets import AbstractSet
from ..function import AbstractFunction
from ..problem import Lagrangian
from ..tracing import Traced

# The functions are compared by their change over this many moves, each of this part of one plus
# the size of a coordinate.
PROBES, REACH = 4, 0.1


class Constraints(NamedTuple):
    """One pytree shaped like `ineq(x)` and one like `eq(x)`; `None` for a kind that is absent."""

    ineq: PyTree
    eq: PyTree


def excess(values: Constraints) -> Constraints:
    """By how much, and to which side, the constraints are missed."""
    return Constraints(tree.map(lambda g: jnp.maximum(g, 0), values.ineq), values.eq)


class ConstrainedSolution(Solution):
    """The `Solution` of `minimize`. Its `value` is f(x), and `y` holds the multipliers.

    Attributes:
        violations: max(ineq(x), 0) and |eq(x)|.
        ray: with the status `infeasible`, weights for which the weighted sum of the constraints
            stays positive on X; otherwise zeros.
    """

    violations: Constraints
    ray: Constraints

    @property
    def multipliers(self) -> Constraints:
        """λ ≥ 0 and μ in f + λ·ineq + μ·eq: how fast the optimum rises as a constraint tightens."""
        return self.y

    @property
    def max_violation(self) -> Array:
        """The largest of the violations; for a batch, that of each member."""
        batch = jnp.shape(self.code)
        largest = jnp.zeros_like(self.residual)
        for v in jax.tree.leaves(self.violations):
            largest = jnp.maximum(largest, jnp.max(v, range(len(batch), v.ndim), initial=0))
        return largest


class Weighted(AbstractFunction):
    """f(x) + ⟨units·y, constraints(x)⟩. In these units the multipliers are of order one."""

    parts: Traced  # gives f and, as its aux, the constraints and the user's aux
    units: Constraints

    def __call__(self, x: PyTree, y: Constraints) -> Array:
        objective, (constraints, _) = self.parts.with_aux(x, None)
        return objective + tree.dot(tree.mul(self.units, y), constraints)

    def restore(self, solution: Solution) -> Solution:
        return solution


@eqx.filter_jit
def weigh(parts: Traced, X: AbstractSet, x: PyTree) -> Weighted:
    """The unit of a multiplier is the change of f near `x` over the change of its constraint."""
    fixed, X, x = constant((parts, X, x))
    x = X.confine(x)

    def evaluate(index: Array) -> tuple[Array, Constraints]:
        way = tree.map(lambda v, n: (index > 0) * REACH * (1 + jnp.abs(v)) * n, x, noise(x, index))
        objective, (constraints, _) = fixed.with_aux(X.confine(tree.add(x, way)), None)
        return objective, constraints

    def change(values: Array) -> Array:
        """A change that rounding hides is taken to be as large as the rounding."""
        seen = tree.zero_nonfinite(jnp.abs(values[1:] - values[0])).mean(0)
        rounding = jnp.finfo(values.dtype).eps * tree.zero_nonfinite(jnp.abs(values[0]))
        return jnp.where(seen > 0, seen, jnp.where(rounding > 0, rounding, 1))

    objective, constraints = tree.map(change, jax.lax.map(evaluate, jnp.arange(PROBES + 1)))
    return Weighted(parts, tree.map(lambda c: objective / c, constraints))


class Constrained(Lagrangian):
    """The problem of `minimize`."""

    function: Weighted  # type: ignore[assignment]

    def present(self, solution: Solution, memory: PyTree) -> ConstrainedSolution:
        x, units = solution.x, self.function.units
        objective, (constraints, aux) = self.function.parts.with_aux(x, None)
        multipliers = tree.mul(units, solution.y)
        # L equals f at the answer, and its derivative needs no linear solve.
        slope = tree.zero_nonfinite(solution.value - jax.lax.stop_gradient(solution.value))
        value = jax.lax.stop_gradient(objective + self.X.value(x)) + slope

        history = solution.history
        if history is not None and history.path is not None:
            path = history.path[0], tree.mul(units, history.path[1])
            history = dataclasses.replace(history, path=path)
        return ConstrainedSolution(
            x=eqx.combine(x, self.fixed[0]),
            y=multipliers,
            value=value,
            code=solution.code,
            residual=solution.residual,
            steps=solution.steps,
            evaluations=solution.evaluations,
            aux=aux,
            history=history,
            violations=tree.absolute(excess(constraints)),
            ray=tree.full_like(multipliers, 0),
        )

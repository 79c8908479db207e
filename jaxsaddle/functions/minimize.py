"""Minimising a function under constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .. import sets
from .._util import tree
from .._util.parts import join
from ..adjoint import AbstractAdjoint
from ..adjoint.dispatch import run_task
from ..core.problem import Point
from ..core.solution import Solution, warn_on_failure
from ..core.solver import AbstractSolver
from ..method.adaptive import Adaptive
from .inputs import pose
from .problem import Lagrangian
from .rewrite import make_lifted_task
from .rewrite.constrained import ByConstraint, ConstrainedSolution, Constraints, SplitSolution
from .rewrite.split import Split, divide

_ADAPTIVE = Adaptive()


def minimize(
    f: Callable,
    x0: PyTree,
    ineq: PyTree = None,
    eq: PyTree = None,
    X: PyTree = None,
    args: PyTree = (),
    solver: AbstractSolver = _ADAPTIVE,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
    *,
    y0: tuple[PyTree, PyTree] | None = None,
    kinks: str = "auto",
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    adjoint: AbstractAdjoint | None = None,
    time_limit: float | None = None,
) -> ConstrainedSolution:
    """Minimise f(x) over X subject to ineq(x) ≤ 0 and eq(x) = 0.

    This finds the saddle point of f(x) + ⟨λ, ineq(x)⟩ + ⟨μ, eq(x)⟩ with λ ≥ 0, and can be
    compiled, batched and differentiated like `solve`.

    Args:
        f: `f(x, *args)` returns a scalar, or with `has_aux` a pair. It is convex.
        x0: the start, any pytree of arrays. It need not be feasible.
        ineq: `ineq(x, *args)` returns a pytree of arrays, each entry convex. A list or a dict of
            such functions also does.
        eq: likewise, each entry affine.
        X: a set for x. Bounds, balls and simplices are better put here than in `ineq`.
        args: further arguments of f and of the constraints.
        solver, tol, max_steps, has_aux, history, progress, adjoint, time_limit: as for `solve`.
        kinks: as for `solve`; they may stand in f and in `ineq`.
        y0: multipliers to start from, such as those of an earlier solution.

    Returns:
        A `Solution` whose `value` is f(x), with `multipliers` and `violations`. Each of the two
        has the fields `ineq` and `eq`, structured like the constraints.

    >>> import jaxsaddle as js
    >>> sol = js.minimize(lambda x: x @ x, [0.0, 0.0], ineq=lambda x: 2 - x.sum())
    >>> print(sol.status, round(float(sol.value), 3), round(float(sol.multipliers.ineq), 3))
    converged 2.0 2.0
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function f(x, *args), not {type(f).__name__}")
    constraints = sets.Constraints(ineq, eq, args)
    objective = jax.tree_util.Partial(_objective, f, bool(has_aux))
    problem, start = pose(
        objective, x0, None, X, None, constraints.args, has_aux, names=("f", "x0", "X")
    )
    problem, start = Minimization.lift(problem, start, constraints, y0)
    task, start = make_lifted_task(problem, start, kinks, solver, tol, max_steps)
    solution = run_task(
        task, start, adjoint=adjoint, history=history, progress=progress, time_limit=time_limit
    )
    warn_on_failure(solution)
    return cast(ConstrainedSolution, solution)


def _objective(f: Callable, has_aux: bool, x: PyTree, _: None, *args: Any) -> Any:
    result = f(x, *args)
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("with `has_aux=True`, `f` must return a pair (value, aux)")
    value = result[0] if has_aux else result
    if not eqx.is_array_like(value):
        raise TypeError(f"`f` must return a scalar, not a {type(value).__name__}")
    if jnp.shape(value) != ():
        raise ValueError(f"`f` must return a scalar, not an array of shape {jnp.shape(value)}")
    return result


class Minimization(Split):
    """The rewriting of X and the constraints together. It reports the latter's multipliers as y."""

    @classmethod
    def lift(cls, problem: Lagrangian, start: Point, *options: Any) -> tuple[Lagrangian, Point]:
        (constraints, y0), divisions = options, divide(problem, start)
        divisions.x.add(constraints, (), "x")
        return cls.assemble(problem, divisions, y0)

    def _group(self, numbers: Point) -> ByConstraint:
        return ByConstraint(numbers.x[-1], Constraints(None, None), Point(numbers.x[:-1], ()))

    def _prices(self, multipliers: Any) -> Point:
        units = self._group(self.units)
        try:
            return super()._prices(
                join(tree.full_like(units, 0))._replace(x=Constraints(*multipliers))
            )
        except (TypeError, ValueError) as error:
            shapes = " ".join(eqx.tree_pformat(tuple(units.x)).split())
            raise ValueError(f"`y0` must be a pair (ineq, eq) shaped like {shapes}") from error

    def restore(self, solution: Solution) -> ConstrainedSolution:
        found = cast(SplitSolution, super().restore(solution))
        history = found.history
        if history is not None and history.path is not None:
            prices = cast(Any, solution.history).path[1].prices[-1]
            path = history.path[0], join(tree.mul(self.units.x[-1], prices))
            history = dataclasses.replace(history, path=path)
        fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(Solution)}
        fields |= {"y": found.multipliers.x, "history": history}
        return ConstrainedSolution(**fields, violations=found.violations.x, ray=found.ray.x)

"""Variational inequalities of monotone operators."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._util import tree
from .._util.parts import is_complex, separate
from ..adjoint import AbstractAdjoint
from ..adjoint.dispatch import run_task
from ..core.options import make_task
from ..core.problem import Point
from ..core.solution import Solution, warn_on_failure
from ..core.solver import AbstractSolver
from ..linalg.jacobian import UNSUPPORTED
from ..linalg.probes import signs
from ..method.adaptive import Adaptive
from ..method.classic import Classic
from .function import AbstractFunction
from .inputs import pose
from .problem import Lagrangian
from .rewrite import lift
from .rewrite.feasibility import with_search
from .rewrite.kinks.operations import watched
from .rewrite.packed import Packed
from .rewrite.stacked import Monotone, Stacked, with_gradient

_ADAPTIVE = Adaptive()


def solve_monotone(
    F: Callable,
    z0: PyTree,
    Z: PyTree = None,
    args: PyTree = (),
    solver: AbstractSolver = _ADAPTIVE,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
    *,
    multipliers: PyTree = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    adjoint: AbstractAdjoint | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Find z in Z with ⟨F(z), w − z⟩ ≥ 0 for all w in Z. Without Z this is F(z) = 0.

    It can be compiled, batched and differentiated like `solve`.

    Args:
        F: `F(z, *args)` returns a pytree like z, or with `has_aux` a pair. It is continuous and
            monotone: ⟨F(z) − F(w), z − w⟩ ≥ 0. Its Jacobian need not be symmetric.
        z0: the start, any pytree of arrays.
        Z: `None` for everything, one set, or a pytree prefix of sets. A term adds its
            subgradient to F.
        args, solver, tol, max_steps, multipliers, has_aux, history, progress, adjoint, time_limit:
            as for `solve`.

    Returns:
        A `Solution` whose `x` is z, with `y` `None` and `value` zero. If the solve fails and F
        was seen not to be monotone, the status is `nonconvex`.

    >>> import jaxsaddle as js
    >>> M = jnp.array([[1.0, 2.0], [-2.0, 1.0]])
    >>> sol = js.solve_monotone(lambda z: M @ z - 1, jnp.zeros(2), js.sets.NonNegative())
    >>> [round(v, 3) for v in sol.x.tolist()]
    [0.0, 1.0]
    """
    if not callable(F):
        raise TypeError(f"`F` must be a function F(z, *args), not {type(F).__name__}")
    operator = jax.tree_util.Partial(_operator, F, bool(has_aux))
    problem, start = pose(operator, z0, None, Z, None, args, True, names=("F", "z0", "Z"), order=0)
    problem = dataclasses.replace(problem, function=Operator(problem.function))
    options = dict(adjoint=adjoint, history=history, progress=progress, time_limit=time_limit)
    return run_operator(problem, start, multipliers, solver, tol, max_steps, options)


def run_operator(
    problem: Lagrangian,
    start: Point,
    multipliers: PyTree,
    solver: AbstractSolver,
    tol: ArrayLike | None,
    max_steps: ArrayLike,
    options: dict[str, Any],
) -> Solution:
    """Solve a problem whose function is an `Operator`, or a rewriting of one."""
    if isinstance(solver, Classic):
        raise ValueError("`Classic` needs the values of an L, which an operator lacks")
    problem, start = lift(Monotone(**vars(problem)), start, "auto", multipliers)
    problem, start = Stacked.lift(*Packed.lift(problem, start))
    task = make_task(problem, with_search(problem, solver), tol, max_steps, tree.dtype(start))
    solution = run_task(task, start, **options)
    warn_on_failure(solution, stacklevel=4)
    return solution


class Operator(AbstractFunction):
    """Stands for an L whose gradient would be F, so that constraints can be added to it."""

    function: Any  # gives what `_operator` does
    shown: bool = eqx.field(static=True, default=False)

    def field(self, z: PyTree) -> tuple[Array, PyTree]:
        work, (field, _) = self.function.with_aux(z, None)
        return work, field

    def __call__(self, x: PyTree, y: None) -> Array:
        value = with_gradient(jax.tree_util.Partial(Operator.field, self), x)
        total = lambda x: tree.dot(self.field(x)[1], signs(x, jnp.int32(0)))
        return value + watched(total(x)) if self.shown and _has_gradient(total, x) else value

    def legible(self) -> "Operator":
        return dataclasses.replace(self, shown=True)

    def restore(self, solution: Solution) -> Solution:
        solution = self.function.restore(solution)
        value = jnp.zeros_like(solution.value)
        return dataclasses.replace(solution, value=value, aux=solution.aux[1])


def _has_gradient(function: Callable, x: PyTree) -> bool:
    """F need have none. Its poles are then out of reach, since autodiff weighs them."""
    try:
        jax.eval_shape(jax.grad(function), x)
    except UNSUPPORTED:
        return False
    return True


def _operator(F: Callable, has_aux: bool, z: PyTree, _: None, *args: Any) -> tuple[Array, tuple]:
    """⟨F(z), z⟩, which has the units of an L, and then F(z) with its `aux`."""
    result = F(z, *args)
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("with `has_aux=True`, `F` must return a pair (value, aux)")
    field, aux = result if has_aux else (result, None)
    z = eqx.filter(z, eqx.is_inexact_array)

    def entry(v: Array | None, f: Any) -> Array | None:
        if v is None:
            return None
        f = jnp.asarray(f)
        if f.shape != v.shape or (is_complex(f) and not is_complex(v)):
            raise ValueError("a leaf differs")
        return f.astype(v.dtype)

    try:
        field = jax.tree.map(entry, z, field, is_leaf=lambda v: v is None)
    except (TypeError, ValueError):
        wanted, found = (" ".join(eqx.tree_pformat(v).split()) for v in (z, field))
        raise ValueError(f"`F` must return a pytree like z, {wanted}, not {found}") from None
    field, z = separate((field, z))
    return tree.dot(field, z), (field, aux)

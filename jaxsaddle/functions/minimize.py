"""Minimising a function under constraints."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._util import tree
from .._util.checks import is_traced
from ..adjoint import AbstractAdjoint
from ..adjoint.dispatch import run_task
from ..core.options import make_task
from ..core.problem import Point
from ..core.solution import warn_on_failure
from ..core.solver import AbstractSolver
from ..method.adaptive import Adaptive
from ..sets import NonNegative, as_set
from .inputs import as_arguments, pose
from .rewrite.constrained import Constrained, ConstrainedSolution, Constraints, weigh
from .rewrite.feasibility import diagnose
from .tracing import Traced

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
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    adjoint: AbstractAdjoint | None = None,
    time_limit: float | None = None,
) -> ConstrainedSolution:
    """Minimise f(x) over X subject to ineq(x) ≤ 0 and eq(x) = 0.

    This finds the saddle point of f(x) + ⟨λ, ineq(x)⟩ + ⟨μ, eq(x)⟩ with λ ≥ 0, and can be
    compiled, batched and differentiated like `solve`, whose other arguments it shares.

    Args:
        f: `f(x, *args)` returns a scalar, or with `has_aux` a pair. It is convex.
        x0: the start, any pytree of arrays. It need not be feasible.
        ineq: `ineq(x, *args)` returns a pytree of arrays, each entry convex. A list or a dict of
            such functions also does.
        eq: likewise, each entry affine.
        X: a set for x. Bounds, balls and simplices are better put here than in `ineq`.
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
    if not jax.tree.leaves(x0):
        raise ValueError("`x0` holds no numbers, so there is nothing to solve for")
    functions = f, Constraints(ineq, eq), bool(has_aux)
    plain, (x, _) = pose(_parts, x0, None, X, None, (functions, *as_arguments(args)), True)
    function = weigh(cast(Traced, plain.function), plain.X, x)
    start = Point(x, _first_multipliers(y0, function.units))
    Y = as_set(Constraints(NonNegative(), None), start.y, "multipliers")
    problem = Constrained(
        function=function, X=plain.X, Y=Y, fixed=plain.fixed, sizes=Point(*map(tree.size, start))
    )
    task = make_task(problem, solver, tol, max_steps, tree.dtype(x))
    solution = run_task(
        task, start, adjoint=adjoint, history=history, progress=progress, time_limit=time_limit
    )
    if time_limit is None and not is_traced(task, start):
        solution = diagnose(problem, start.x, solution)
    warn_on_failure(solution)
    return cast(ConstrainedSolution, solution)


def _parts(x: PyTree, _: None, functions: tuple, *args: Any) -> tuple[Array, tuple]:
    """f(x), with the constraints and the user's aux as its aux."""
    f, constraints, has_aux = functions
    result = f(x, *args)
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("with `has_aux=True`, `f` must return a pair (value, aux)")
    objective, aux = result if has_aux else (result, None)
    if not eqx.is_array_like(objective):
        raise TypeError(f"`f` must return a scalar, not a {type(objective).__name__}")
    if jnp.shape(objective) != ():
        raise ValueError(f"`f` must return a scalar, not an array of shape {jnp.shape(objective)}")
    dtype = tree.dtype(eqx.filter(x, eqx.is_inexact_array))

    def evaluate(name: str, functions: PyTree) -> PyTree:
        def call(function: Callable) -> PyTree:
            if not callable(function):
                raise TypeError(f"`{name}` must be a function of x, not {function!r:.60}")
            values = function(x, *args)
            if values is None:
                raise TypeError(f"`{name}` must return a pytree of arrays, but it returned None")
            return tree.map(lambda v: _real(v, name).astype(dtype), values)

        return tree.map(call, functions, is_leaf=callable)

    return objective, (Constraints(*map(evaluate, Constraints._fields, constraints)), aux)


def _real(value: Any, name: str) -> Array:
    if not eqx.is_array_like(value) or jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` must return real arrays, not {value!r:.60}")
    if jnp.result_type(value) == jnp.bool_:
        raise TypeError(f"`{name}` must return numbers, not booleans: write a <= b as a - b")
    return jnp.asarray(value)


def _first_multipliers(y0: PyTree, units: Constraints) -> Constraints:
    if y0 is None:
        return tree.map(lambda unit: np.zeros(unit.shape, unit.dtype), units)

    def convert(unit: Array, value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, unit.dtype), unit.shape) / unit

    try:
        return tree.map(convert, units, Constraints(*y0))
    except (TypeError, ValueError) as error:
        shapes = " ".join(eqx.tree_pformat(tuple(units)).split())
        raise ValueError(f"`y0` must be a pair (ineq, eq) shaped like {shapes}") from error

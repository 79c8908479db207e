"""`linprog`, with the arguments and the result of `scipy.optimize.linprog`."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, OptimizeWarning

from ..core.status import ConvergenceWarning
from ..programs.program import LinearProgram

_CODES = {
    "converged": 0,
    "max_steps": 1,
    "time_limit": 1,
    "interrupted": 1,
    "infeasible": 2,
    "unbounded": 3,
}
_NUMERICAL_TROUBLE = 4
_INFINITY = 1e20
_TOLERANCES = "tol", "primal_feasibility_tolerance", "dual_feasibility_tolerance"
_KEYWORDS = {"maxiter": "max_steps", "time_limit": "time_limit", "disp": "progress"}


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str | None = None,
    callback: None = None,
    options: dict[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> OptimizeResult:
    """Minimise `cᵀx` subject to `A_ub x ≤ b_ub`, `A_eq x = b_eq` and `bounds`, as SciPy does.

    This takes and returns NumPy data in float64. Under `jit`, `vmap` or `grad`, use
    `LinearProgram`.

    Args:
        c, A_ub, b_ub, A_eq, b_eq: The data. The matrices may be dense or SciPy sparse.
        bounds: One `(lower, upper)` pair, a pair for each variable, or `scipy.optimize.Bounds`.
            `None` in a pair is no bound.
        method: Accepted, so that calls written for SciPy run, and not used.
        callback: Not supported.
        options: `maxiter`, `time_limit`, `disp`, and `tol` or SciPy's
            `primal_feasibility_tolerance` and `dual_feasibility_tolerance` (the least is used).
        x0: A starting point, which need not be feasible.
        integrality: Must be `None` or zero.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `slack`, `con`, `success`, `status`, `message`, `nit`,
        and `ineqlin`, `eqlin`, `lower`, `upper`, each with `residual` and `marginals`. `status` is
        0 (solved), 1 (a limit was reached), 2 (infeasible), 3 (unbounded) or 4 (numerical trouble).

    Example:
        >>> import jaxsaddle as js
        >>> result = js.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
        >>> result.status, round(result.fun, 5)
        (0, -7.0)
    """
    if callback is not None:
        raise NotImplementedError("callback is not supported; options={'disp': True} shows a bar.")
    if np.any(integrality):
        raise ValueError("integrality must be None or zero: integer variables are not supported.")
    c = _vector(c, "c")
    if c.size == 0 or not np.isfinite(c).all():
        raise ValueError("c must hold at least one number, and only finite ones.")
    A_ub, b_ub = _constraints(A_ub, b_ub, c.size, "ub")
    A_eq, b_eq = _constraints(A_eq, b_eq, c.size, "eq")
    lower, upper = _bounds(bounds, c.size)
    keywords = _solve_keywords(options or {})
    row_lower, row_upper = np.r_[np.full(b_ub.size, -np.inf), b_eq], np.r_[b_ub, b_eq]
    if bounds_cross(lower, upper) or bounds_cross(row_lower, row_upper):
        return _result(2, "The program is infeasible: no number lies between a pair of bounds.", 0)

    if sp.issparse(A_ub) or sp.issparse(A_eq):
        A = sp.vstack([sp.csr_array(A_ub), sp.csr_array(A_eq)], format="csr")
    else:
        A = np.vstack([A_ub, A_eq])
    program = LinearProgram(c, A, row_lower, row_upper, lower, upper)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # SciPy reports by status alone.
        solution = program.solve(x0=None if x0 is None else _vector(x0, "x0"), **keywords)
    code = _CODES.get(solution.status.name, _NUMERICAL_TROUBLE)
    result = _result(code, solution.message, int(solution.steps))
    if code <= 1:
        x, y, reduced = (np.array(v) for v in (solution.x, solution.y, solution.reduced_costs))
        result.update(x=x, fun=float(c @ x), slack=b_ub - A_ub @ x, con=b_eq - A_eq @ x)
        at_lower = np.where(lower > -_INFINITY, np.maximum(reduced, 0), 0)
        at_upper = np.where(upper < _INFINITY, np.minimum(reduced, 0), 0)
        result.ineqlin.update(residual=result.slack, marginals=y[: b_ub.size])
        result.eqlin.update(residual=result.con, marginals=y[b_ub.size :])
        result.lower.update(residual=x - lower, marginals=at_lower)
        result.upper.update(residual=upper - x, marginals=at_upper)
    return result


def bounds_cross(lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether a pair admits no number: an error to a program, "infeasible" to SciPy and CVXPY."""
    return bool(np.any((lower > upper) | (lower >= _INFINITY) | (upper <= -_INFINITY)))


def _result(status: int, message: str, steps: int) -> OptimizeResult:
    """A result with no point yet."""
    result = OptimizeResult(x=None, fun=None, slack=None, con=None, crossover_nit=0)
    # SciPy reports these zeros for a program without integer variables.
    result.update(mip_node_count=0, mip_dual_bound=0.0, mip_gap=0.0)
    result.update(success=status == 0, status=status, message=message, nit=steps)
    for name in "ineqlin", "eqlin", "lower", "upper":
        result[name] = OptimizeResult(residual=None, marginals=None)
    return result


def _floats(value: Any, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be an array of real numbers: {error}") from None


def _vector(value: Any, name: str) -> np.ndarray:
    vector = np.atleast_1d(_floats(value, name).squeeze())
    if vector.ndim != 1 and vector.size:
        raise ValueError(f"{name} must be a vector, not of shape {vector.shape}.")
    if np.isnan(vector).any():
        raise ValueError(f"{name} holds NaN or None.")
    return vector.ravel()


def _constraints(A: Any, b: Any, n: int, kind: str) -> tuple[Any, np.ndarray]:
    if sp.issparse(A):
        A = sp.csr_array(A, copy=True)
        entries = A.data = _floats(A.data, f"A_{kind}")
    else:
        entries = A = _floats([] if A is None else A, f"A_{kind}")
        A = A.reshape(0, n) if A.shape == (0,) else A
    if A.ndim != 2 or A.shape[1] != n:
        raise ValueError(f"A_{kind} must have shape (rows, {n}) to match c, not {A.shape}.")
    if not np.isfinite(entries).all():
        raise ValueError(f"A_{kind} must hold only finite numbers.")
    b = _vector([] if b is None else b, f"b_{kind}")
    if b.size != A.shape[0]:
        raise ValueError(f"b_{kind} has {b.size} entries, but A_{kind} has {A.shape[0]} rows.")
    return A, b


def _bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    pairs = _floats([] if bounds is None else bounds, "bounds")  # None turns into NaN.
    if pairs.size == 0:
        pairs = np.array([0, np.inf])
    if pairs.shape != (n, 2):
        if pairs.size != 2:
            raise ValueError(f"bounds must be one pair or {n} pairs, not of shape {pairs.shape}.")
        pairs = np.tile(pairs.ravel(), (n, 1))
    lower, upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    return lower, upper


def _solve_keywords(options: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in options.items() if value is not None}
    if unknown := sorted(options.keys() - {*_TOLERANCES, *_KEYWORDS, "presolve"}):
        warnings.warn(f"These options are not used: {unknown}.", OptimizeWarning, stacklevel=3)
    keywords = {ours: options[theirs] for theirs, ours in _KEYWORDS.items() if theirs in options}
    keywords["tol"] = min((options[name] for name in _TOLERANCES if name in options), default=None)
    return keywords

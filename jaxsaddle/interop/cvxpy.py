"""A CVXPY back end for linear and quadratic programs."""

import time
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.status import ConvergenceWarning
from ..programs.program import LinearProgram, QuadraticProgram
from .scipy import bounds_cross

try:
    import cvxpy.settings as s
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "The CVXPY back end needs CVXPY: install jaxsaddle with its extra, jaxsaddle[cvxpy].",
        name=error.name,
    ) from error

_STATUSES = {
    "converged": s.OPTIMAL,
    "infeasible": s.INFEASIBLE,
    "unbounded": s.UNBOUNDED,
    "max_steps": s.USER_LIMIT,
    "time_limit": s.USER_LIMIT,
    "interrupted": s.USER_LIMIT,
    "stalled": s.USER_LIMIT,
}


class JaxSaddle(QpSolver):
    """Solve a CVXPY problem that reduces to a continuous LP or QP.

    Further keywords of `problem.solve` go to `LinearProgram.solve`: `tol`, `max_steps`,
    `time_limit`. `verbose=True` shows a progress bar, and `problem.solver_stats.extra_stats` is
    the solution of the reduced program.

    Example:
        >>> import cvxpy as cp
        >>> from jaxsaddle.interop.cvxpy import JaxSaddle
        >>> x = cp.Variable()
        >>> problem = cp.Problem(cp.Minimize(cp.square(x)), [x >= 2])
        >>> round(float(problem.solve(solver=JaxSaddle())), 5)
        4.0
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True

    def __eq__(self, other: object) -> bool:
        # CVXPY drops a problem's reductions and warm start when it is given another solver.
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "JAXSADDLE"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return (
            "@techreport{kallio1994perturbation,\n"
            "  author = {Kallio, M. and Ruszczy{\\'n}ski, A.},\n"
            "  title = {Perturbation Methods for Saddle Point Computation},\n"
            "  institution = {IIASA}, number = {WP-94-38}, year = {1994}\n}"
        )

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[Any, float]:
        """The program's solution (None if its bounds alone cannot be met), and the seconds."""
        start = time.perf_counter()
        program = _program(data)
        if program is None:
            return None, 0.0
        keywords: dict[str, Any] = {"progress": verbose}
        cache = {} if solver_cache is None else solver_cache
        if warm_start and self.name() in cache:
            x0, y0 = cache[self.name()]
            if (y0.size, x0.size) == program.A.shape:
                keywords |= {"x0": x0, "y0": y0}
        keywords |= solver_opts
        keywords.pop("use_quad_obj", None)  # CVXPY's own option, which it hands on.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # CVXPY warns by its status.
            solution = program.solve(**keywords)
        if _STATUSES.get(solution.status.name) in s.SOLUTION_PRESENT:
            cache[self.name()] = np.asarray(solution.x), np.asarray(solution.y)
        return solution, time.perf_counter() - start

    def invert(self, solution: tuple[Any, float], inverse_data: Any) -> Solution:
        result, seconds = solution
        if result is None:
            return failure_solution(s.INFEASIBLE)
        status = _STATUSES.get(result.status.name, s.SOLVER_ERROR)
        stats = {s.SOLVE_TIME: seconds, s.NUM_ITERS: int(result.steps), s.EXTRA_STATS: result}
        rows = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]

        def duals(y: Any) -> dict[int, Any]:
            # CVXPY's multipliers are minus the derivatives of the optimum by the right-hand sides.
            return get_dual_values(0.0 - np.asarray(y), extract_dual_value, rows)

        if status in s.SOLUTION_PRESENT:
            value = float(result.value) + inverse_data[s.OFFSET]
            primal = {inverse_data[self.VAR_ID]: np.array(result.x)}
            return Solution(status, value, primal, duals(result.y), stats)
        failure = failure_solution(status, stats)
        if status == s.INFEASIBLE:
            failure.dual_vars = duals(result.dual_ray)
        return failure


def _program(data: dict[str, Any]) -> LinearProgram | QuadraticProgram | None:
    """The program `min ½xᵀPx + qᵀx` with `Ax = b`, `Fx ≤ g`, or None if some bounds cross."""
    P, q, b, g = data[s.P], data[s.Q], data[s.B], data[s.G]
    lower, upper = (
        np.full(q.size, default) if data.get(key) is None else data[key]
        for key, default in ((s.LOWER_BOUNDS, -np.inf), (s.UPPER_BOUNDS, np.inf))
    )
    row_lower, row_upper = np.r_[b, np.full(g.size, -np.inf)], np.r_[b, g]
    if bounds_cross(lower, upper) or bounds_cross(row_lower, row_upper):
        return None
    linear = q, sp.vstack([data[s.A], data[s.F]], format="csr"), row_lower, row_upper, lower, upper
    return QuadraticProgram((P + P.T) / 2, *linear) if P.nnz else LinearProgram(*linear)

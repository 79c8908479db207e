"""Large ill-conditioned problems through `js.minimize`, beside Clarabel, both at tol 1e-6.

Errors are those of the objective, against Clarabel at 1e-10. CVXPY's modelling is not timed.
"""

import argparse
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

from .common import print_header, print_row, warm_timed
from .contest import figure
from .stiff_problems import PROBLEMS, Operations

TOL = 1e-6
IN_JAX = Operations(
    lambda v: jnp.sum(v**2),
    lambda v: jnp.abs(v).sum(),
    jax.nn.softplus,
    lambda a, b: jnp.sqrt(1 + a**2 + b**2),
)
IN_CVXPY = Operations(
    cp.sum_squares,
    lambda v: cp.abs(v).sum(),
    cp.logistic,
    lambda a, b: cp.norm(cp.vstack([np.ones(a.size), a.flatten("C"), b.flatten("C")]), axis=0),
)


def ours(problem, max_steps):
    """A function that solves it."""
    upper = np.inf if problem.upper is None else problem.upper
    X = None if problem.lower is None else js.sets.Box(problem.lower, upper)
    f, start = lambda x: problem.objective(IN_JAX, x), jnp.zeros(problem.shape)
    excess = lambda U, t: jnp.linalg.norm(U, axis=1) - t
    ineq = problem.ineq, problem.cones and (lambda x: excess(*problem.cones(x)))
    return lambda: js.minimize(f, start, ineq, problem.eq, X, tol=TOL, max_steps=max_steps)


def clarabel(problem, tol):
    """The value and the seconds."""
    x = cp.Variable(problem.shape, bounds=[problem.lower, problem.upper])
    rows = [problem.eq(x) == 0] if problem.eq else []
    rows += [problem.ineq(x) <= 0] if problem.ineq else []
    rows += [cp.SOC(*problem.cones(x)[::-1], axis=1)] if problem.cones else []
    model = cp.Problem(cp.Minimize(problem.objective(IN_CVXPY, x)), rows)
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    model.solve("CLARABEL", direct_solve_method="faer", **tolerances)
    return model.value, model.solver_stats.solve_time


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--max-steps", type=int, default=20_000)
    options = parser.parse_args()
    print_header(
        *("problem", "variables", "status", "steps", "error", "first call, s", "warm, s"),
        *("Clarabel, s", "its error", "Clarabel / warm"),
    )
    for name in options.problems:
        problem = PROBLEMS[name](np.random.default_rng(0))
        sol, first, warm = warm_timed(ours(problem, options.max_steps))
        exact, (value, seconds) = clarabel(problem, 1e-10)[0], clarabel(problem, TOL)
        error = lambda value, exact=exact: f"{abs(value / exact - 1):.0e}"
        print_row(
            *(name, f"{sol.x.size:,}", sol.status, f"{int(sol.steps):,}"),
            *(error(problem.objective(IN_JAX, sol.x)), figure(first), figure(warm)),
            *(figure(seconds), error(value), figure(seconds / warm) if sol.success else ""),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main()

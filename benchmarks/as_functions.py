"""The small Netlib LPs and Maros–Mészáros QPs as plain dense functions, through `js.minimize`.

Usage: python -m benchmarks.as_functions [NAME ...]
"""

import collections
import warnings

import jax
import numpy as np

import jaxsaddle as js

from .collection import load, objective_error, parser, table
from .common import print_header, print_row

LARGEST, TOL, RIGHT = 500, 1e-7, 1e-5


def solve(model, **options):
    A, lower, upper = model.A.toarray(), model.row_lower, model.row_upper
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    G, h = np.r_[A[above], -A[below]], np.r_[upper[above], -lower[below]]
    Q = None if model.Q is None else model.Q.toarray()

    def objective(x):
        return (model.c if Q is None else model.c + Q @ x / 2) @ x + model.offset

    ineq, eq = (lambda x: G @ x - h), (lambda x: A[equal] @ x - upper[equal])
    X = js.sets.Box(model.lower, model.upper)
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        return js.minimize(objective, np.zeros(model.c.size), ineq, eq, X, tol=TOL, **options)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--max-steps", type=int, default=100_000)
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_header("program", "outcome", "steps", "calls", "value error")
    outcomes = collections.Counter()
    for kind in "netlib", "qp":
        for name, row in table(kind).items():
            small = max(int(row["rows"]), int(row["columns"])) <= LARGEST
            if not small or (options.names and name not in options.names):
                continue
            sol = solve(load(kind, name), max_steps=options.max_steps)
            error = objective_error(sol.value, row["optimum"])
            outcome = ("solved" if error <= RIGHT else "WRONG") if sol.success else str(sol.status)
            outcomes[kind, outcome] += 1
            print_row(name, outcome, int(sol.steps), int(sol.evaluations), f"{error:.0e}")
    print("\n", dict(outcomes))


if __name__ == "__main__":
    main()

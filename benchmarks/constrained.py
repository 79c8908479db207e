"""Problems with several constraints on a player, untuned at tol=1e-7.

python -m benchmarks.constrained [NAME ...]
"""

import sys
import warnings

import jax

import jaxsaddle as js

from .constrained_problems import problems

TOL, MAX_STEPS = 1e-7, 20_000


def main(names):
    print(f"{'problem':18} {'status':10} {'steps':>6} {'calls':>7} {'error':>6} {'violation':>9}")
    for name, (*problem, value) in problems().items():
        if name in names or not names:
            sol = js.solve(*problem, tol=TOL, max_steps=MAX_STEPS)
            error = abs(sol.value - value) / (1 + abs(value))
            counts = f"{int(sol.steps):6} {int(sol.evaluations):7}"
            row = f"{name:18} {sol.status!s:10} {counts} {error:6.0e} {sol.max_violation:9.0e}"
            print(row, flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    main(sys.argv[1:])

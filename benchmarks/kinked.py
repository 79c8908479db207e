"""The default solver on twenty problems with kinks, beside the same problems rewritten by hand.

Usage: python -m benchmarks.kinked [NAME ...]
"""

import functools
import sys

import jax

import jaxsaddle as js

from .common import geometric_mean, print_header, print_row, warm_timed
from .kinked_problems import CALLS_BY_HAND, problems

TOL = 1e-7


def main(names):
    jax.config.update("jax_enable_x64", True)
    print_header("problem", "calls", "over by hand", "value error", "warm ms", "compile s")
    ratios = []
    for name, problem in problems().items():
        if names and name not in names:
            continue
        sol, first, warm = warm_timed(functools.partial(js.solve, *problem[:5], tol=TOL))
        ratios.append(int(sol.evaluations) / CALLS_BY_HAND[name])
        calls = f"{int(sol.evaluations):,}" + ("" if sol.success else f" ({sol.status})")
        error = abs(float(sol.value) / problem.value - 1)
        times = f"{1e3 * warm:.1f}", f"{first - warm:.1f}"
        print_row(name, calls, f"{ratios[-1]:.2f}", f"{error:.0e}", *times)
    print(f"\nGeometric mean of calls over those by hand: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main(sys.argv[1:])

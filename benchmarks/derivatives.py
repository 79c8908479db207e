"""What a gradient through a solve costs in time and memory.

python -m benchmarks.derivatives [--only cost memory] [--problems NAME ...]
"""

import argparse
import functools
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

from .common import data_folder, print_header, print_row, timed
from .saddle_problems import problems

# Names that are not in saddle_problems are Netlib LPs.
PROBLEMS = ["game", "robust_raw", "quadratic", "denoise", "stocfor2"]


@functools.cache
def family(name):
    """A solve as a function of a linear term in x and one in y, and the size of x and of y."""
    saddle = problems().get(name)
    if saddle is not None:

        def L(x, y, tilt):
            return saddle.L(x, y) + tilt[0] @ x + tilt[1] @ y

        def solve(tilt, tol, max_steps):
            return js.solve(L, *saddle[1:5], args=(tilt,), tol=tol, max_steps=max_steps)

        return solve, (saddle.x0.size, saddle.y0.size)

    lp = js.read_mps(data_folder() / "netlib" / f"{name}.mps.gz")

    def solve(tilt, tol, max_steps):
        rows = dict(row_lower=lp.row_lower + tilt[1], row_upper=lp.row_upper + tilt[1])
        return lp.replace(c=lp.c + tilt[0], **rows).solve(tol, max_steps)

    return solve, lp.A.shape[::-1]


@functools.cache
def compiled(name, of):
    """`(tol, max_steps) ↦ (result, steps)` for the solve, or for a gradient through it."""
    solve, sizes = family(name)
    tilt = tuple(map(jnp.zeros, sizes))
    weights = np.random.default_rng(0).standard_normal(sizes[0])

    def output(*arguments):
        solution = solve(*arguments)
        return solution.value if of == "value" else weights @ solution.x, solution.steps

    return functools.partial(jax.jit(jax.grad(output, has_aux=True) if of else output), tilt)


def require_finite(result, name):
    if not all(np.isfinite(v).all() for v in jax.tree.leaves(result)):
        raise SystemExit(f"{name}: the solve or its derivative failed")


def cost(names):
    print_header("problem", "steps", "solve, ms", "gradient of the value", "gradient through x")
    for name in names:
        calls = [
            functools.partial(compiled(name, of), 1e-8, 100_000) for of in (None, "value", "x")
        ]
        results = [call() for call in calls]
        require_finite(results, name)
        # In turns, so that a slow spell of the machine falls on all three.
        solve, value, point = np.min([[timed(call)[1] for call in calls] for _ in range(5)], 0)
        ratios = (f"{seconds / solve:.2f} solves" for seconds in (value, point))
        print_row(name, f"{results[0][1]:,}", f"{1e3 * solve:.1f}", *ratios)


def memory():
    """The gradient through x on the matrix game, with `tol=0` to use up the steps."""
    gradient = compiled("game", "x")
    print_header("steps taken", "buffers of the program, kB", "peak of the process, MB")
    for budget in 100, 100_000:
        steps = int(gradient(0.0, budget)[1])
        program = gradient.func.lower(*gradient.args, 0.0, budget).compile()
        buffers = program.memory_analysis().temp_size_in_bytes
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        print_row(f"{steps:,}", f"{buffers / 1e3:,.0f}", f"{peak / 1e6:,.0f}")


def main():
    parts = ["memory", "cost"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, help="for the table of costs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "memory" in options.only:
        memory()
    if "cost" in options.only:
        cost(options.problems)


if __name__ == "__main__":
    main()

"""Time a step, peak memory and time to 1e-4 as generated LPs grow; and a large general L.

Each LP is built and solved in a process of its own, whose peak memory (read from Linux) includes
the SciPy model. It is read after the first solve, and again after the third, when the allocator
has kept more. The idle process is one that has done the same with an LP of 3,000 nonzeros. A step
includes its share of checks and restarts. Our time to 1e-4 includes building the program and leaves
out compiling. A peer is stopped once it has taken a quarter longer than we did, or 10 s if more.
"""

import argparse
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

from .capped import memory
from .common import print_header, print_row, timed, warm_timed
from .generated import FAMILIES
from .peers import Peer

TOL, FIRST_STEPS = 1e-4, 48
# A short solve is repeated for this many seconds, so that every size averages over slow spells.
PATIENCE = 20
PEER_FACTOR, PEER_SECONDS = 1.25, 10
PEERS = ("pdlp", "highs")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
warnings.simplefilter("ignore", js.ConvergenceWarning)


class Measured(NamedTuple):
    nonzeros: int
    peak: int  # bytes, after one solve
    later_peak: int
    step: float  # seconds, like the next two
    products: float  # SciPy's Ax and Aᵀy
    total: float
    steps: int
    residual: float
    value: float


def scipy_products(A):
    transposed, x, y = A.T.tocsr(), np.ones(A.shape[1]), np.ones(A.shape[0])
    return warm_timed(lambda: (A @ x, transposed @ y), repeats=20, budget=0.3)[2]


def measure(family, nonzeros, cap, patience=PATIENCE):
    model = FAMILIES[family](nonzeros)
    lp, building = timed(lambda: js.LinearProgram(*model[:6]))
    jax.block_until_ready(lp.solve(TOL, max_steps=FIRST_STEPS))
    peak, setup = memory("VmHWM"), timed(lambda: lp.solve(TOL, max_steps=0))[1]
    before = scipy_products(model.A)
    # A step takes longer than SciPy's products, so these many use up the cap.
    solve = functools.partial(lp.solve, TOL, max_steps=int(cap / before))
    solution, seconds = timed(solve)
    later_peak = memory("VmHWM")
    seconds = np.mean([seconds] + [timed(solve)[1] for _ in range(int(patience / seconds))])
    products = (before + scipy_products(model.A)) / 2
    steps, residual, value = int(solution.steps), float(solution.residual), float(solution.value)
    times = (seconds - setup) / steps, products, building + seconds
    return Measured(model.A.nnz, peak, later_peak, *times, steps, residual, value)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_growth(families, sizes, cap):
    idle, results = apart(measure, "flow", 3000, 1, 0), {}
    print(f"Idle: {idle.peak / 1e6:.0f} MB.")
    print_header(
        *("LP", "nonzeros", "step (ms)", "growth", "step / SciPy's two products", "their growth"),
        *("peak (MB)", "growth", "bytes a nonzero above idle", "after three solves"),
    )
    for family in families:
        before = None
        for size in sizes:
            now = results[family, size] = apart(measure, family, size, cap)
            print_row(
                *(family, f"{now.nonzeros:,}", f"{1e3 * now.step:.2f}"),
                f"{now.step / before.step:.1f}×" if before else "",
                f"{now.step / now.products:.2f}",
                f"{now.products / before.products:.1f}×" if before else "",
                f"{now.peak / 1e6:.0f}",
                f"{now.peak / before.peak:.1f}×" if before else "",
                f"{(now.peak - idle.peak) / now.nonzeros:.0f}",
                f"{(now.later_peak - idle.later_peak) / now.nonzeros:.0f}",
            )
            before = now
    return results


def print_race(results):
    print(f"\nSeconds to {TOL:g}.")
    print_header(
        *("LP", "nonzeros", "ours", "steps", "residual", "PDLP", "HiGHS"),
        *("ours / PDLP", "ours / HiGHS", "objective against a peer's"),
    )
    for (family, size), ours in results.items():
        model, solved = FAMILIES[family](size), ours.residual <= TOL
        times, ratios, difference = [], [], ""
        limit = max(PEER_FACTOR * ours.total, PEER_SECONDS)
        for name in PEERS:
            with Peer(name) as peer:
                outcome = peer(model, tol=TOL, time_limit=limit)
            finished = outcome.status == "converged"
            if finished and solved:
                difference = f"{abs(ours.value / outcome.value - 1):.0e}"
            sign = {(True, True): "", (True, False): "< ", (False, True): "> "}.get(
                (solved, finished)
            )
            times.append(_seconds(outcome.seconds, finished))
            ratios.append("" if sign is None else f"{sign}{ours.total / outcome.seconds:.2f}")
        print_row(
            *(family, f"{ours.nonzeros:,}", _seconds(ours.total, solved), ours.steps),
            *(f"{ours.residual:.0e}", *times, *ratios, difference),
        )


def _seconds(seconds, finished):
    return f"{seconds:.2f}" if finished else f"> {seconds:.0f}"


def coupled_regressions(X, Y, A, B, C):
    """Matrix products and a transcendental function make the gradient the larger cost."""
    return jnp.sum(jnp.logaddexp(0, A @ X)) + jnp.sum(Y * (B @ X - 1)) - jnp.sum((C @ Y) ** 2) / 2


def print_general(variables, steps=60, width=250):
    """Most of a solve's calls are partial gradients, which cost less than a whole one."""
    rng, L = np.random.default_rng(0), coupled_regressions
    args = tuple(jnp.asarray(rng.standard_normal((3, width, width)) / width**0.5))
    X, Y = jnp.asarray(rng.standard_normal((2, width, int(variables) // (2 * width))))

    def gradient_time(players):
        gradient = jax.jit(jax.value_and_grad(L, players))
        return warm_timed(lambda: gradient(X, Y, *args), repeats=5)[2]

    def solve(steps):
        return js.solve(L, X, Y, js.sets.Box(-1, 1), args=args, tol=0, max_steps=steps)

    whole, partial = gradient_time((0, 1)), (gradient_time(0) + gradient_time(1)) / 2
    begun, _, setup = warm_timed(lambda: solve(0), repeats=1)
    ended, seconds = timed(lambda: solve(steps))
    step = (seconds - setup) / int(ended.steps)
    calls = int(ended.evaluations - begun.evaluations) / int(ended.steps)
    print_header(
        *("variables of a general L", "step (ms)", "gradient calls a step"),
        *("whole gradient (ms)", "step / calls", "partial gradient (ms)", "step / calls"),
    )
    costs = [(f"{1e3 * call:.1f}", f"{step / (calls * call):.2f}") for call in (whole, partial)]
    print_row(f"{X.size + Y.size:,}", f"{1e3 * step:.1f}", f"{calls:.2f}", *costs[0], *costs[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--sizes", nargs="+", type=float, default=[1e5, 1e6, 1e7])
    parser.add_argument("--cap", type=float, default=300, help="roughly, our most seconds")
    parser.add_argument("--variables", type=float, default=1e6, help="of the general L; 0 skips it")
    options = parser.parse_args()
    if options.families:
        print_race(print_growth(options.families, options.sizes, options.cap))
    if options.variables:
        print_general(options.variables)


if __name__ == "__main__":
    main()

"""The default solver beside optimistic gradient descent and extragradient, on eight problems.

Each peer gets the best step of a grid, and stops when its projected gradient has fallen by 1e-8.
Finding that step is not counted.   Usage: python -m benchmarks.saddles [NAME ...]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js
from jaxsaddle.sets import as_set

from .common import print_header, print_row, timed, warm_timed
from .saddle_problems import problems

TOL, MAX_CALLS, CALLS_PER_CHECK = 1e-8, 100_000, 100
# Every step gets a short trial, and the two that do best get the whole budget.
GRID, TRIAL_CALLS, FINALISTS = 10.0 ** np.arange(-8, 3.1, 0.5), 2000, 2


def optimistic(field, project, rate, z):
    """Return the state, a step, and the gradient calls that a step takes."""
    optimizer = optax.optimistic_gradient_descent(rate)

    def step(z, state):
        updates, state = optimizer.update(field(z), state)
        return project(optax.apply_updates(z, updates)), state

    return optimizer.init(z), step, 1


def extragradient(field, project, rate, z):
    def step(z, state):
        move = lambda at: project(optax.tree.add_scale(z, -rate, field(at)))
        return move(move(z)), state

    return (), step, 2


def peer_run(method, problem, rate, max_calls):
    """Return the residual relative to the start's, the calls and the value."""
    z = jnp.asarray(problem.x0), jnp.asarray(problem.y0)
    X, Y = as_set(problem.X, z[0]), as_set(problem.Y, z[1])
    project = lambda z: (X.project(z[0]), Y.project(z[1]))

    def field(z):
        gx, gy = jax.grad(problem.L, (0, 1))(*z)
        return gx, -gy

    def residual(z):
        return optax.tree.norm(optax.tree.sub(z, project(optax.tree.sub(z, field(z)))))

    state, step, calls_per_step = method(field, project, rate, z)
    first = residual(z)

    def block(carry):
        count = CALLS_PER_CHECK // calls_per_step
        z, state = jax.lax.fori_loop(0, count, lambda _, c: step(*c), carry[:2])
        return z, state, residual(z) / first, carry[3] + CALLS_PER_CHECK

    going = lambda c: (c[2] > TOL) & (c[2] < 1e12) & (c[3] < max_calls)
    z, _, left, calls = jax.lax.while_loop(going, block, (z, state, 1.0, 0))
    return jnp.nan_to_num(left, nan=jnp.inf), calls, problem.L(*z)


def best_of_grid(method, problem):
    """Return whether it converged, the calls, the value and the seconds, at the best step."""
    run = jax.jit(functools.partial(peer_run, method, problem))
    rank = lambda result: (max(float(result[0]), TOL), int(result[1]))
    rates = sorted(GRID, key=lambda rate: rank(run(rate, TRIAL_CALLS)))[:FINALISTS]
    finals = [timed(functools.partial(run, rate, MAX_CALLS)) for rate in rates]
    (left, calls, value), seconds = min(finals, key=lambda final: rank(final[0]))
    return left <= TOL, int(calls), float(value), seconds


def main(names):
    jax.config.update("jax_enable_x64", True)
    columns = "calls", "value error", "warm ms", "compile s"
    print_header("problem", *columns, "optimistic: calls, time", "extragradient: calls, time")
    for name, problem in problems().items():
        if names and name not in names:
            continue
        sol, first, warm = warm_timed(functools.partial(js.solve, *problem[:5], tol=TOL))
        error = lambda value, exact=problem.value: f"{abs(value / exact - 1):.0e}"
        cells = []
        for method in (optimistic, extragradient):
            converged, calls, value, seconds = best_of_grid(method, problem)
            outcome = f"{calls:,}" if converged else f"unsolved (error {error(value)})"
            cells.append(f"{outcome}, {seconds / warm:.1f}×")
        calls = f"{int(sol.evaluations):,}" + ("" if sol.success else f" ({sol.status})")
        ours = calls, error(float(sol.value)), f"{1e3 * warm:.1f}"
        print_row(name, *ours, f"{first - warm:.1f}", *cells)


if __name__ == "__main__":
    main(sys.argv[1:])

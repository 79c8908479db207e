"""Small problems written with Python loops, beside the same with stacked arrays, and CVXPY.

All three times are those of a first call, with compiling or modelling. The error is the largest
distance of either answer from that of Clarabel.   Usage: python -m benchmarks.loops
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

from .common import print_header, print_row, timed

RNG = np.random.default_rng(0)
CENTRES, SITES, COSTS = RNG.normal(size=(40, 5)), RNG.normal(size=(8, 3, 2)), RNG.uniform(1, 5, 30)
A, B, FIRST, STEPS = np.array([[1, 0.1], [0, 1]]), np.array([0, 0.1]), np.array([1.0, 0]), 20


def clarabel(x, objective, constraints=()):
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    cp.Problem(cp.Minimize(objective), list(constraints)).solve("CLARABEL", **tolerances)
    return x.value


def constraints():
    """A list of 40 quadratic constraints."""
    each = [lambda x, c=c: jnp.sum((x - c) ** 2) - 30 for c in CENTRES]
    yield js.minimize(jnp.sum, jnp.zeros(5), each).x
    yield js.minimize(jnp.sum, jnp.zeros(5), lambda x: jnp.sum((x - CENTRES) ** 2, 1) - 30).x
    x = cp.Variable(5)
    yield clarabel(x, cp.sum(x), [cp.norm(x - c) <= 30**0.5 for c in CENTRES])


def control():
    """20 steps, each with a state, a bounded control and an equation."""
    X = None, js.sets.Box(-1, 1)
    cost = lambda z: sum(x @ x + u * u / 10 for x, u in zip(*z, strict=True))
    gaps = lambda z: [x - A @ w - B * u for w, x, u in zip([FIRST, *z[0]], *z, strict=False)]
    start = [jnp.zeros(2)] * STEPS, [jnp.zeros(())] * STEPS
    yield np.array(js.minimize(cost, start, eq=gaps, X=X).x[1])
    cost = lambda z: jnp.sum(z[0] ** 2) + z[1] @ z[1] / 10
    gaps = lambda z: z[0] - jnp.vstack([FIRST, z[0][:-1]]) @ A.T - z[1][:, None] * B
    yield js.minimize(cost, (jnp.zeros((STEPS, 2)), jnp.zeros(STEPS)), eq=gaps, X=X).x[1]
    x, u = cp.Variable((STEPS, 2)), cp.Variable(STEPS, bounds=[-1, 1])
    rows = [x[t] == A @ (x[t - 1] if t else FIRST) + B * u[t] for t in range(STEPS)]
    yield clarabel(u, cp.sum_squares(x) + cp.sum_squares(u) / 10, rows)


def facilities():
    """8 points in a chain, each tied to 3 sites: 31 norms."""

    def length(p, norm=jnp.linalg.norm):
        links = sum(norm(p[i] - p[i + 1]) for i in range(len(SITES) - 1))
        return links + sum(norm(p[i] - site) for i, own in enumerate(SITES) for site in own)

    yield np.array(js.minimize(length, [jnp.zeros(2)] * len(SITES)).x)
    norms = lambda v: jnp.linalg.norm(v, axis=-1).sum()
    stacked = lambda p: norms(p[1:] - p[:-1]) + norms(p[:, None] - SITES)
    yield js.minimize(stacked, jnp.zeros((len(SITES), 2))).x
    p = cp.Variable((len(SITES), 2))
    yield clarabel(p, length(p, cp.norm))


def firms():
    """A Cournot game of 30 players. It has a potential, which CVXPY minimises."""
    losses = [lambda *q, i=i: q[i] * (COSTS[i] - 10 + sum(q)) for i in range(len(COSTS))]
    yield np.array(js.nash(losses, [0.0] * len(COSTS), js.sets.NonNegative()).x)
    operator = lambda q: COSTS - 10 + q.sum() + q
    yield js.solve_monotone(operator, jnp.zeros(len(COSTS)), js.sets.NonNegative()).x
    q = cp.Variable(len(COSTS), nonneg=True)
    yield clarabel(q, (COSTS - 10) @ q + (cp.sum(q) ** 2 + cp.sum_squares(q)) / 2)


def main():
    jax.config.update("jax_enable_x64", True)
    js.minimize(lambda x: x @ x, jnp.ones(2))  # The first solve of a process also starts JAX.
    print_header("problem", "loops, s", "stacked, s", "loops / stacked", "CVXPY, s", "error")
    for problem in constraints, control, facilities, firms:
        ways = problem()
        answers, times = zip(*(timed(ways.__next__) for _ in range(3)), strict=True)
        error = np.abs(np.array(answers[:2]) - answers[2]).max()
        cells = (f"{v:.2f}" for v in (times[0], times[1], times[0] / times[1], times[2]))
        print_row(problem.__name__, *cells, f"{error:.0e}")


if __name__ == "__main__":
    main()

"""Random nested kinks: convex ones against CVXPY, and others against a search around the answer.

Usage: python -m benchmarks.kinked_random [FIRST_SEED LAST_SEED]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js

from .common import print_header, print_row

N, TOL = 5, 1e-7
norm = jnp.linalg.norm
symmetric = lambda u: (u[:4].reshape((2, 2), order="C") + u[:4].reshape((2, 2), order="F")) / 2
matrix = lambda u: u.reshape((2, 3), order="C")

# Convex functions of a vector with six entries, in JAX and in CVXPY.
ATOMS = [
    (lambda u: jnp.abs(u).sum(), cp.norm1),
    (lambda u: jax.nn.relu(u).mean(), lambda u: cp.sum(cp.pos(u)) / 6),
    (lambda u: jnp.where(u < 0, -0.3 * u, u).sum(), lambda u: cp.sum(cp.maximum(-0.3 * u, u))),
    (lambda u: jnp.clip(jnp.abs(u) - 0.5, 0).sum(), lambda u: cp.sum(cp.pos(cp.abs(u) - 0.5))),
    (lambda u: -jnp.minimum(u[:3], u[3:]).sum(), lambda u: -cp.sum(cp.minimum(u[:3], u[3:]))),
    (jnp.max, cp.max),
    (lambda u: -matrix(u).min(1).sum(), lambda u: -cp.sum(cp.min(matrix(u), axis=1))),
    (lambda u: jnp.sort(u)[-3:].sum(), lambda u: cp.sum_largest(u, 3)),
    (lambda u: jax.lax.top_k(jnp.abs(u), 2)[0].sum(), lambda u: cp.sum_largest(cp.abs(u), 2)),
    (norm, cp.norm2),
    (lambda u: norm(u[:2]), lambda u: cp.norm2(u[:2])),
    (lambda u: norm(u, jnp.inf), cp.norm_inf),
    (lambda u: norm(matrix(u), axis=0).sum(), lambda u: cp.sum(cp.norm(matrix(u), 2, axis=0))),
    (lambda u: norm(matrix(u), "nuc"), lambda u: cp.normNuc(matrix(u))),
    (lambda u: norm(matrix(u), 2), lambda u: cp.sigma_max(matrix(u))),
    (lambda u: jnp.linalg.eigvalsh(symmetric(u))[-1], lambda u: cp.lambda_max(symmetric(u))),
    (lambda u: optax.huber_loss(u).sum(), lambda u: cp.sum(cp.huber(u)) / 2),
    (lambda u: jnp.mean(jax.nn.relu(u) ** 2), lambda u: cp.sum_squares(cp.pos(u)) / 6),
    (jax.nn.logsumexp, cp.log_sum_exp),
]
# Convex functions that rise with each of three entries.
OUTER = [
    (jnp.sum, cp.sum),
    (jnp.max, cp.max),
    (lambda t: jnp.maximum(t - 1, 0).sum(), lambda t: cp.sum(cp.pos(t - 1))),
    (lambda t: jnp.sort(t)[1:].sum(), lambda t: cp.sum_largest(t, 2)),
    (lambda t: norm(jax.nn.relu(t)), lambda t: cp.norm2(cp.pos(t))),
    (lambda t: jnp.mean(jax.nn.relu(t) ** 2), lambda t: cp.sum_squares(cp.pos(t)) / 3),
    (jax.nn.logsumexp, cp.log_sum_exp),
]


class Expression(NamedTuple):
    jax: Callable
    cvxpy: Callable


def expression(rng, depth, flips=0.0):
    """A convex function of x, unless some weights are negative, each with the chance `flips`."""
    if depth == 0:
        (f, g), A, b = ATOMS[rng.integers(len(ATOMS))], rng.normal(size=(6, N)), rng.normal(size=6)
        if rng.random() < 0.25:  # The variable itself, where kinks are met exactly.
            A = np.r_[np.arange(N), 0]
            return Expression(lambda x: f(x[A]), lambda x: g(x[A]))
        return Expression(lambda x: f(A @ x - b), lambda x: g(A @ x - b))
    (f, g), weights = OUTER[rng.integers(len(OUTER))], rng.uniform(0.2, 1, 3)
    parts = [expression(rng, rng.integers(depth), flips) for _ in weights]
    weights = np.where(rng.random(3) < flips, -weights, weights)
    return Expression(
        lambda x: f(weights * jnp.stack([part.jax(x) for part in parts])),
        lambda x: g(cp.hstack([w * part.cvxpy(x) for w, part in zip(weights, parts, strict=True)])),
    )


def convex_case(seed, depth=1, **options) -> tuple[Any, float]:
    """A solution and CVXPY's value: in turn alone, mirrored, in constraints and in a game."""
    rng, x, zero = np.random.default_rng(seed), cp.Variable(N), np.zeros(N)
    first, second, c = expression(rng, depth), expression(rng, depth - 1), 2 * rng.normal(size=N)
    smooth, objective = lambda x: 0.2 * x @ x + c @ x, 0.2 * cp.sum_squares(x) + c @ x
    sign, constraints = 1, []
    if seed % 4 == 0:
        sol = js.solve(lambda x, _: smooth(x) + first.jax(x), zero, None, tol=TOL, **options)
        objective += first.cvxpy(x)
    elif seed % 4 == 1:
        L = lambda _, y: -smooth(y) - first.jax(y)
        sol, sign = js.solve(L, None, zero, Y=js.sets.Box(-0.5, 1), tol=TOL, **options), -1
        objective, constraints = objective + first.cvxpy(x), [x >= -0.5, x <= 1]
    elif seed % 4 == 2:
        limit = float(first.jax(zero)) + 0.5
        f, ineq = lambda x: smooth(x) + second.jax(x), lambda x: first.jax(x) - limit
        sol = js.minimize(f, zero, ineq, tol=TOL, **options)
        objective, constraints = objective + second.cvxpy(x), [first.cvxpy(x) <= limit]
    else:
        L = lambda x, p: smooth(x) + p[0] * first.jax(x) + p[1] * second.jax(x)
        sol = js.solve(L, zero, np.ones(2) / 2, Y=js.sets.Simplex(), tol=TOL, **options)
        objective += cp.maximum(first.cvxpy(x), second.cvxpy(x))
    return sol, sign * cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")


def nonconvex_case(seed, depth=1, **options) -> tuple[Any, float]:
    """A solution, and the steepest fall of L that a search around it finds."""
    rng = np.random.default_rng(seed)
    rough, c = expression(rng, depth, flips=0.5), rng.normal(size=N) * (seed % 2)
    f = lambda x: x @ x + c @ x + rough.jax(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        sol = js.solve(lambda x, _: f(x), np.zeros(N), None, tol=TOL, max_steps=2000, **options)
    moves = 1e-4 * np.r_[np.zeros((1, N)), rng.normal(size=(2000, N))]
    values = np.asarray(jax.jit(jax.vmap(f))(sol.x + moves))
    return sol, (sol.value - values.min()) / 1e-4


def main(first=0, last=40):
    jax.config.update("jax_enable_x64", True)
    print_header("seed", "convex", "calls", "value error", "with wrong signs", "steepest fall")
    for seed in range(first, last):
        depth = 1 + seed // 4 % 2
        (sol, value), (other, fall) = convex_case(seed, depth), nonconvex_case(seed, depth)
        error = abs(sol.value - value) / (1 + abs(value))
        print_row(seed, sol.status, sol.evaluations, f"{error:.0e}", other.status, f"{fall:.0e}")
        jax.clear_caches()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Ill-conditioned problems whose Newton equations are too many to factor whole at little cost.

Each is written once, over `Operations` that are JAX's or CVXPY's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .families import correlated, features


class Operations(NamedTuple):
    squares: Callable  # their sum
    absolutes: Callable  # their sum
    softplus: Callable
    hypot: Callable  # (a, b) ↦ √(1 + a² + b²)


class Problem(NamedTuple):
    shape: tuple
    objective: Callable  # of the operations and x
    lower: np.ndarray | float | None = None
    upper: np.ndarray | float | None = None
    eq: Callable | None = None
    ineq: Callable | None = None
    cones: Callable | None = None  # x ↦ (U, t), for ‖row of U‖ ≤ entry of t


def nnls(rng):
    """Spikes, from their noisy sums over a sliding window."""
    blur = lambda x: sum(w * x[k : k + 2490] for k, w in enumerate(np.hanning(13)[1:-1]))
    b = blur(rng.random(2500) * (rng.random(2500) < 0.3)) + 0.01 * rng.standard_normal(2490)
    return Problem((2500,), lambda op, x: op.squares(blur(x) - b), 0.0)


def nnls_sums(rng):
    """The same with ten equations."""
    B = rng.random((10, 2500))
    return nnls(rng)._replace(eq=lambda x: B @ x - 0.15 * B.sum(1))


def obstacle(rng, side=100):
    """A membrane that is fixed at its rim, and lies over a hill."""
    i, j = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    rim = np.maximum(abs(i), abs(j)) == 1
    lower, upper = np.where(rim, 0, 0.5 - 2 * (i**2 + j**2)), np.where(rim, 0, 10.0)
    energy = lambda op, u: op.squares(u[1:] - u[:-1]) + op.squares(u[:, 1:] - u[:, :-1])
    return Problem((side, side), energy, lower, upper)


def volume(rng):
    """The membrane encloses a given volume."""
    return obstacle(rng)._replace(eq=lambda u: u.sum() / u.size - 0.25)


def surface(rng, side=100):
    """The least area over the same hill."""

    def area(op, u):
        slopes = (side / 2 * (v - u[:-1, :-1]) for v in (u[1:, :-1], u[:-1, 1:]))
        return op.hypot(*slopes).sum() * (2 / side) ** 2

    return obstacle(rng, side)._replace(objective=area)


def logistic(rng):
    A = correlated(rng, 200, 2500, 0.98)
    score = A @ rng.standard_normal(2500)
    A *= np.where(rng.random(200) < expit(3 * score / score.std()), -1, 1)[:, None]
    return Problem((2500,), lambda op, w: op.softplus(A @ w).sum() + op.squares(w) / 2)


def logistic_sums(rng):
    """The same with twenty inequalities."""
    B = rng.standard_normal((20, 2500))
    return logistic(rng)._replace(ineq=lambda w: B @ w + 1)


def markowitz(rng):
    """The least variance for a given mean return, under a model with twenty factors."""
    F, mean = rng.normal(0.3, 0.3, (20, 3000)), rng.random(3000)
    variance = lambda op, w: op.squares(F @ w) + 0.1 * op.squares(w)
    return Problem((3000,), variance, 0.0, None, lambda w: w.sum() - 1, lambda w: 0.7 - mean @ w)


def svm_dual(rng):
    """With an intercept, which is the multiplier of the equation."""
    A = correlated(rng, 3000, 100, 0.5)
    labels = np.sign(A @ rng.standard_normal(100) + 5 * rng.standard_normal(3000) + 3)
    G = 0.2 * (A * labels[:, None]).T
    value = lambda op, a: op.squares(G @ a) / 2 - a.sum()
    return Problem((3000,), value, 0.0, 1.0, lambda a: labels @ a)


def trend(rng):
    """A piecewise linear trend. Its condition grows as the fourth power of a piece's length."""
    slopes = np.repeat(rng.normal(0, 0.01, 10), 300)
    series = slopes.cumsum() + 0.2 * rng.standard_normal(3000)
    return Problem((3000,), lambda op, u: op.squares(u - series) / 2 + 50 * op.absolutes(bends(u)))


def convex_fit(rng):
    """The convex sequence that is nearest to a noisy parabola."""
    data = 5 * np.linspace(-0.4, 0.6, 3000) ** 2 + 0.2 * rng.standard_normal(3000)
    return Problem((3000,), lambda op, u: op.squares(u - data), ineq=lambda u: -bends(u))


def lasso(rng):
    """Nearly equal features and a small weight."""
    A = correlated(rng, 300, 3000, 0.999)
    b = A @ (rng.standard_normal(3000) * (rng.random(3000) < 0.01)) + rng.normal(0, 0.01, 300)
    weight = 1e-4 * abs(b @ A).max()
    return Problem((3000,), lambda op, w: op.squares(A @ w - b) / 2 + weight * op.absolutes(w))


def deviations(rng):
    """Least absolute deviations, with too many features for a full metric."""
    A = features(rng, 2000, 600)
    b = A @ rng.standard_normal(600) + rng.standard_t(2, 2000)
    return Problem((600,), lambda op, w: op.absolutes(A @ w - b))


def pursuit(rng):
    A, b = correlated(rng, 300, 3000, 0.9), rng.standard_normal(300)
    return Problem((3000,), lambda op, x: op.absolutes(x), eq=lambda x: A @ x - b)


def bounded_fit(rng):
    """Least absolute deviations, with correlated features and bounds."""
    A = correlated(rng, 1800, 40, 0.99)
    b = A @ rng.standard_normal(40) + rng.standard_t(2, 1800)
    return Problem((40,), lambda op, w: op.absolutes(A @ w - b), -1.0, 1.0)


def robust_lp(rng):
    """Each row is uncertain within an ellipsoid."""
    A, P = correlated(rng, 300, 80, 0.95), 0.1 * correlated(rng, 1500, 80, 0.95)
    b, c = rng.uniform(1, 2, 300), rng.standard_normal(80)
    cones = lambda x: ((P @ x).reshape((300, 5), order="C"), b - A @ x)
    return Problem((80,), lambda op, x: c @ x, cones=cones)


def bends(u):
    return u[2:] - 2 * u[1:-1] + u[:-2]


PROBLEMS = {
    make.__name__: make
    for make in (nnls, obstacle, surface, logistic, nnls_sums, volume, logistic_sums)
    + (markowitz, svm_dual, trend, convex_fit, lasso, deviations, pursuit)
    + (bounded_fit, robust_lp)
}

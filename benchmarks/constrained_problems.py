"""Saddle problems with several constraints on a player. Needs float64.

`problems()` gives name: (L, x0, y0, X, Y, value). Each value was computed with CVXPY and
Clarabel on an equivalent convex program, and is good to 1e-7; that of Kuhn's poker is 1/18.
"""

from itertools import permutations
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from sklearn.datasets import load_breast_cancer

from jaxsaddle import sets as S

VALUES = {
    "portfolio": -0.07781036426,
    "chi_square": 0.4393741078,
    "kl_ball": 0.408822292,
    "poker": 1 / 18,
    "wary_game": -0.03711281796,
    "transport": 0.3135252844,
    "market": -6.01774013,
    "correlation": 3.180129257,
    "max_cut": -77.24584938,
    "sparse_in_a_ball": 29.91572775,
}


def poker():
    """Kuhn's poker in sequence form: the first player's loss, and each player's flow equations.

    With card c the first player's sequences are 1 + 4c + (check, bet, check-fold, check-call), and
    the second's are 1 + 4c + (check, bet) after a check and (fold, call) after a bet.
    """
    loss, E, F = np.zeros((13, 13)), np.zeros((7, 13)), np.zeros((7, 13))
    for a, b in permutations(range(3), 2):
        i, j, win = 1 + 4 * a, 1 + 4 * b, np.sign(a - b)
        for p, q, gain in (0, 0, win), (2, 1, -1), (3, 1, 2 * win), (1, 2, 1), (1, 3, 2 * win):
            loss[i + p, j + q] -= gain / 6
    E[0, 0] = F[0, 0] = 1
    for c in range(3):
        k = 1 + 4 * c
        E[1 + 2 * c, [0, k, k + 1]] = E[2 + 2 * c, [k, k + 2, k + 3]] = -1, 1, 1
        F[1 + 2 * c, [0, k, k + 1]] = F[2 + 2 * c, [0, k + 2, k + 3]] = -1, 1, 1
    return loss, E, F, np.eye(7)[0]


def data():
    rng, d = np.random.default_rng(11), SimpleNamespace()
    normal = rng.standard_normal
    factors = 0.1 * normal((20, 3))
    d.cov = factors @ factors.T + np.diag(rng.uniform(0.001, 0.01, 20))
    d.spread = 0.3 * np.sqrt(np.outer(np.diag(d.cov), np.diag(d.cov))) * (1 - np.eye(20))
    d.mean, d.sectors = rng.uniform(0.02, 0.12, 20), np.kron(np.eye(4), np.ones(5))

    raw, labels = load_breast_cancer(return_X_y=True)
    d.Z = np.c_[(raw - raw.mean(0)) / raw.std(0), np.ones(569)] * (2.0 * labels - 1)[:, None]

    d.cost = np.sum((normal((30, 1, 2)) - normal((1, 40, 2))) ** 2, -1)
    d.supply, d.demand = rng.dirichlet(5 * np.ones(30)), rng.dirichlet(5 * np.ones(40))
    d.guess = np.corrcoef(normal((30, 12))) + np.triu(0.2 * normal((30, 30)), 1)
    d.guess = (d.guess + d.guess.T) / 2
    edges = np.triu(rng.uniform(size=(25, 25)) < 0.3, 1)
    d.laplacian = np.diag((edges + edges.T).sum(1)) - 1.0 * (edges + edges.T)
    d.A, d.b = normal((60, 100)), normal(60)
    d.payoff, d.usual = normal((30, 40)), rng.dirichlet(np.ones(40))
    d.liking, d.budgets = rng.uniform(0.1, 1, (8, 12)), rng.uniform(1, 3, 8)
    return d


def problems():
    d, out, zeros = data(), {}, np.zeros
    uniform = lambda n: np.ones(n) / n

    def add(name, L, x0, y0=None, X=None, Y=None):
        out[name] = L, x0, y0, X, Y, VALUES[name]

    add(
        "portfolio",
        lambda w, cov: 5 * w @ cov @ w - d.mean @ w,
        uniform(20),
        d.cov,
        S.Simplex() & S.Box(0, 0.15) & S.Constraints(ineq=lambda w: d.sectors @ w - 0.3),
        S.PSDCone() & S.Box(d.cov - d.spread, d.cov + d.spread),
    )

    robust = lambda w, p: p @ jnp.logaddexp(0, -d.Z @ w) + 0.05 * w @ w
    add("chi_square", robust, zeros(31), uniform(569), None, S.Simplex() & S.Ball(0.05, 1 / 569))
    add(
        "kl_ball",
        robust,
        zeros(31),
        uniform(569),
        None,
        S.Simplex() & S.Constraints(ineq=lambda p: xlogy(p, 569 * p).sum() - 0.3),
    )

    loss, E, F, root = poker()
    add(
        "poker",
        lambda x, y: x @ loss @ y,
        zeros(13),
        zeros(13),
        S.NonNegative() & S.Constraints(eq=lambda x: E @ x - root),
        S.NonNegative() & S.Constraints(eq=lambda y: F @ y - root),
    )
    add(
        "wary_game",
        lambda x, y: x @ d.payoff @ y,
        uniform(30),
        d.usual,
        S.Simplex() & S.Constraints(ineq=lambda x: jnp.linalg.norm(x) - 0.25),
        S.Simplex() & S.Constraints(ineq=lambda y: jnp.abs(y - d.usual).sum() - 0.4),
    )

    marginals = lambda P: (P.sum(1) - d.supply, P.sum(0) - d.demand)
    add(
        "transport",
        lambda P, _: jnp.sum(d.cost * P),
        np.outer(d.supply, d.demand),
        None,
        S.Entropy(0.1, total=None) & S.Constraints(eq=marginals),
    )
    add(
        "market",
        lambda X, _: -d.budgets @ jnp.log(jnp.sum(d.liking * X, 1)),
        np.ones((8, 12)) / 8,
        None,
        S.NonNegative() & S.Constraints(ineq=lambda X: X.sum(0) - 1),
    )

    correlation = S.PSDCone() & S.Constraints(eq=lambda K: jnp.diag(K) - 1)
    add("correlation", lambda K, _: jnp.sum((K - d.guess) ** 2), np.eye(30), None, correlation)
    add("max_cut", lambda K, _: -jnp.sum(d.laplacian * K) / 4, np.eye(25), None, correlation)
    add(
        "sparse_in_a_ball",
        lambda x, _: jnp.sum((d.A @ x - d.b) ** 2),
        zeros(100),
        None,
        S.L1(2.0) & S.NonNegative() & S.Ball(0.5),
    )
    return out

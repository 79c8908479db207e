"""A classifier for the worst reweighting of its samples within a Kullback-Leibler ball."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import jaxsaddle as js
from jaxsaddle.sets import Constraints, Simplex

N, RADIUS = 40, 0.1
SIGNED = np.random.default_rng(0).normal(0.6, 1, (N, 3))  # each sample's features times its label


def solve():
    L = lambda w, p: p @ jnp.logaddexp(0, -SIGNED @ w) + 0.05 * w @ w
    Y = Simplex() & Constraints(ineq=lambda p: xlogy(p, N * p).sum() - RADIUS)
    return js.solve(L, np.zeros(3), np.ones(N) / N, None, Y)


if __name__ == "__main__":
    sol = solve()
    print(f"The worst loss is {sol.value:.4f}; a sample counts up to {N * sol.y.max():.1f} times.")

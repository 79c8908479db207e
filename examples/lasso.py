"""A sparse, robust fit, written as it is on paper: both of its terms have kinks."""

import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

rng = np.random.default_rng(0)
A, truth = rng.normal(size=(100, 10)), np.array([2.0, 0, 0, -1, 0, 0, 0, 0, 0, 0])
b = A @ truth + 0.1 * rng.standard_cauchy(100)  # with wild outliers

L = lambda w, _: jnp.abs(A @ w - b).mean() + 0.25 * jnp.linalg.norm(w, 1)


def solve():
    return js.solve(L, np.zeros(10), None)


if __name__ == "__main__":
    print(js.explain(L, np.zeros(10)))
    sol = solve()
    print(sol.status, sol.x.round(2), "with", np.sum(sol.x == 0), "exact zeros")

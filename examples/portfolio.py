"""A portfolio with position and sector limits, against the worst covariance near an estimate."""

import numpy as np

import jaxsaddle as js
from jaxsaddle.sets import Box, Constraints, PSDCone, Simplex

rng = np.random.default_rng(0)
FACTORS, RETURNS = 0.1 * rng.normal(size=(6, 2)), rng.uniform(0.02, 0.12, 6)
ESTIMATE = FACTORS @ FACTORS.T + 0.005 * np.eye(6)
DOUBT = 0.006 * (1 - np.eye(6))
SECTORS = np.kron(np.eye(3), np.ones(2))


def solve():
    X = Simplex() & Box(0, 0.3) & Constraints(ineq=lambda w: SECTORS @ w - 0.4)
    Y = PSDCone() & Box(ESTIMATE - DOUBT, ESTIMATE + DOUBT)
    L = lambda w, covariance: 5 * w @ covariance @ w - RETURNS @ w
    return js.solve(L, np.ones(6) / 6, ESTIMATE, X, Y)


if __name__ == "__main__":
    sol = solve()
    print("Weights:", sol.x.round(4), "Prices of the sector limits:", sol.multipliers.ineq.round(4))

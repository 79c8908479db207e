"""Goemans and Williamson's bound on the largest cut of a cycle of five nodes."""

import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from jaxsaddle.sets import Constraints, PSDCone

NEXT = np.roll(np.eye(5), 1, 0)
LAPLACIAN = 2 * np.eye(5) - NEXT - NEXT.T


def solve():
    correlations = PSDCone() & Constraints(eq=lambda K: jnp.diag(K) - 1)
    return js.solve(lambda _, K: jnp.sum(LAPLACIAN * K) / 4, None, np.eye(5), None, correlations)


if __name__ == "__main__":
    print(f"No cut has more than {solve().value:.4f} edges.")

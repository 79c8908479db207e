"""Optimal transport with an entropy term. The multipliers are Sinkhorn's potentials."""

import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from jaxsaddle.sets import Constraints, Entropy

rng = np.random.default_rng(0)
SOURCES, SINKS = rng.normal(size=(8, 2)), rng.normal(size=(10, 2))
COST = np.sum((SOURCES[:, None] - SINKS) ** 2, -1)
SUPPLY, DEMAND, WEIGHT = rng.dirichlet(np.full(8, 5)), rng.dirichlet(np.full(10, 5)), 0.5


def solve():
    marginals = Constraints(eq=lambda plan: (plan.sum(1) - SUPPLY, plan.sum(0) - DEMAND))
    cost = lambda plan, _: jnp.sum(COST * plan)
    return js.solve(cost, np.outer(SUPPLY, DEMAND), None, Entropy(WEIGHT, total=None) & marginals)


if __name__ == "__main__":
    print(solve().x.round(3))

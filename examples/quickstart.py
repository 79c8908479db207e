"""The README's example: solve a game with a kink and a constraint, and differentiate its value."""

import jax
import jax.numpy as jnp

import jaxsaddle as js
from jaxsaddle.sets import Box, Simplex

payoff, even = jnp.array([[0.0, 1, -2], [-1, 0, 1], [2, -1, 0]]), jnp.ones(3) / 3


def play(tax):  # a zero-sum game: x minimises and pays for moving, y maximises within a cap
    L = lambda x, y: x @ payoff @ y + tax * jnp.abs(x - even).sum()
    return js.solve(L, even, even, Simplex(), Simplex() & Box(0, 0.6))


print(play(0.1).x)  # [0.25 0.5 0.25]
print(jax.grad(lambda tax: play(tax).value)(0.1))  # 0.333: how the value moves with the tax

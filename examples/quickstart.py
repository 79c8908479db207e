"""Solve a zero-sum game, and differentiate its value by the payoffs."""

import jax
import jax.numpy as jnp

import jaxsaddle as js

# Rock, paper, scissors, where a win with the rock pays double. Entry (i, j) is what x pays y.
payoff = jnp.array([[0.0, 1.0, -2.0], [-1.0, 0.0, 1.0], [2.0, -1.0, 0.0]])


def play(payoff):
    uniform, simplex = jnp.ones(3) / 3, js.sets.Simplex()
    return js.solve(lambda x, y: x @ payoff @ y, uniform, uniform, simplex, simplex)


def value_and_solution(payoff):
    sol = play(payoff)
    return sol.value, sol


if __name__ == "__main__":
    gradient, sol = jax.grad(value_and_solution, has_aux=True)(payoff)
    print(sol)
    print("The value's derivative by the payoffs:", gradient.round(4), sep="\n")

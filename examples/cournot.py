"""Three firms choose their outputs, and the price falls with the total: Cournot competition."""

import jax
import jax.numpy as jnp

import jaxsaddle as js


def loss(firm):
    def lost_profit(a, b, c, costs):
        price = 10 - (a + b + c)
        return (costs[firm] - price) * (a, b, c)[firm]

    return lost_profit


LOSSES = [loss(firm) for firm in range(3)]


def outputs(costs):
    sol = js.nash(LOSSES, [0.0, 0.0, 0.0], js.sets.NonNegative(), args=(costs,))
    return jnp.stack(sol.x), sol


if __name__ == "__main__":
    slopes, sol = jax.jacrev(outputs, has_aux=True)(jnp.array([1.0, 2.0, 3.0]))
    print("Outputs:", jnp.stack(sol.x).round(4), "Profits:", -sol.value.round(4))
    print("Their derivatives by the costs:", slopes.round(4), sep="\n")

"""Recover the payoffs of a zero-sum game from watching it played.

The players meet in many rounds. In each, a known bonus is added to the unknown payoff matrix, and
they play the logit equilibrium, the saddle point of xᵀ(A + bonus)y with an entropy term for each.
We see only the moves that they drew, and fit A by maximum likelihood, through the solver.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import softmax

import jaxsaddle as js

MOVES, ROUNDS, DRAWS = 4, 32, 2000


class Game(eqx.Module):
    payoffs: jax.Array

    def __call__(self, x, y, bonus):
        return x @ (self.payoffs + bonus) @ y


def equilibrium(payoffs):
    """The layer from a round's bonus to both players' strategies."""
    uniform, noise = np.full(MOVES, 1 / MOVES, payoffs.dtype), js.sets.Entropy(1.0)
    return js.SaddleLayer(Game(payoffs), uniform, uniform, noise, noise, output=("x", "y"))


def play(rng, games):
    """The frequencies of both players' moves, once they have settled by adapting to each other."""
    scores = np.zeros((2, len(games), MOVES))
    for _ in range(2000):
        x, y = softmax(scores, axis=-1)
        gains = -np.einsum("rij,rj->ri", games, y), np.einsum("rij,ri->rj", games, x)
        scores += 0.02 * (gains - scores)
    return rng.multinomial(DRAWS, softmax(scores, axis=-1)) / DRAWS


def negative_log_likelihood(layer, bonuses, frequencies):
    strategies = jnp.stack(jax.vmap(layer)(bonuses))
    return -jnp.sum(frequencies * jnp.log(strategies)) / len(bonuses)


def main(steps=300):
    """Return the error of the payoffs before and after training, relative to their size."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((MOVES, MOVES))
    bonuses = 2 * rng.standard_normal((ROUNDS, MOVES, MOVES))
    frequencies = play(rng, truth + bonuses)

    layer, optimizer = equilibrium(jnp.zeros(truth.shape)), optax.adam(0.1)
    state = optimizer.init(eqx.filter(layer, eqx.is_inexact_array))

    @eqx.filter_jit
    def train(layer, state):
        loss, gradient = eqx.filter_value_and_grad(negative_log_likelihood)(
            layer, bonuses, frequencies
        )
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(layer, updates), state, loss

    def error(layer):
        # Adding one number to all payoffs changes nobody's play, so it cannot be seen.
        return float(np.std(np.asarray(layer.L.payoffs) - truth) / np.std(truth))

    before = error(layer)
    for step in range(1, steps + 1):
        layer, state, loss = train(layer, state)
        if step % 50 == 0 or step == steps:
            print(f"step {step:3}: loss {loss:.4f}, error of the payoffs {error(layer):.1%}")
    return before, error(layer)


if __name__ == "__main__":
    main()

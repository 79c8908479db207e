"""Descent-ascent with two Optax optimisers, and the search for its best learning rates."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import optax

from jaxsaddle.learning.minimax import RECENCY

PEERS = {"SGD": optax.sgd, "Adam": optax.adam, "optimistic Adam": optax.optimistic_adam_v2}


class State(NamedTuple):
    down: optax.OptState
    up: optax.OptState
    mean: optax.Params  # weighted like that of `js.minimax`, but of every iterate
    count: int


def descent_ascent(down, up, Y):
    """An optimiser for each player, with y's gradient turned and y projected on its set."""

    def update(grads, state, params, **_):
        dx, state_x = down.update(grads[0], state.down)
        dy, state_y = up.update(-grads[1], state.up)
        dy = dy if Y is None else Y.project(params[1] + dy) - params[1]
        count, new = state.count + 1, optax.apply_updates(params, (dx, dy))
        mean = optax.incremental_update(new, state.mean, (RECENCY + 1) / (RECENCY + count))
        return (dx, dy), State(state_x, state_y, mean, count)

    def init(params):
        return State(down.init(params[0]), up.init(params[1]), params, jnp.zeros((), "float32"))

    return optax.GradientTransformationExtraArgs(init, update)


def rate(exponent):
    """Rates lie on a grid of half decades."""
    return 10.0 ** (exponent / 2)


def search(score, starts, limit=16):
    """From the best of `starts`, the first tuple of exponents that no neighbour betters."""

    @functools.cache
    def known(point):
        value = float(score(point)) if max(map(abs, point)) <= limit else math.inf
        return math.inf if math.isnan(value) else value

    best = min(starts, key=known)
    while True:
        steps = [(i, e + d) for i, e in enumerate(best) for d in (-1, 1)]
        near = min(((*best[:i], e, *best[i + 1 :]) for i, e in steps), key=known)
        if known(near) >= known(best):
            return best
        best = near

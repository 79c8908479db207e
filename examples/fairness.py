"""Train a Flax network to flag patients at risk, at about the same rate for the young and the old.

    min over the network   mean loss   subject to   |rate among the old − among the young| ≤ BOUND

A rate has no gradient. `js.rate` gives the multipliers the true one, and the network a smooth
proxy. The data are scikit-learn's copy of the diabetes data (Efron, Hastie, Johnstone and
Tibshirani); at risk is the half whose disease progressed most.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.training.train_state import TrainState
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import jaxsaddle as js

BOUND = 0.03
NETWORK = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(1), jnp.ravel])


def load():
    """Features, who is at risk, and who is older than the mean."""
    features, progress = load_diabetes(return_X_y=True)
    data = scale(features), progress > np.median(progress), features[:, 0] > 0
    return jax.tree.map(jnp.asarray, data)


def terms(weights, batch, bound):
    features, at_risk, old = batch
    logits = NETWORK.apply(weights, features)
    loss = optax.sigmoid_binary_cross_entropy(logits, at_risk).mean()
    gap = js.rate(logits, old) - js.rate(logits, ~old)
    constraints = {"old flagged more": gap - bound, "young flagged more": -gap - bound}
    shown = {"gap": gap, "accuracy": jnp.mean((logits > 0) == at_risk)}
    return loss + 0.005 * optax.tree.norm(weights, squared=True), constraints, shown


def main(steps=3000):
    data = load()
    weights = NETWORK.init(jax.random.key(0), data[0])
    L = js.Lagrangian(terms, weights, data, BOUND)
    opt = js.minimax(optax.adam(1e-2), Y=L.Y)
    start = TrainState.create(apply_fn=NETWORK.apply, params=(weights, L.y0), tx=opt)

    @jax.jit
    def step(state, rows, bound):
        batch = [column[rows] for column in data]
        grads, report = jax.grad(L.with_report, (0, 1), has_aux=True)(*state.params, batch, bound)
        return state.apply_gradients(grads=grads), report

    gaps = []
    for bound in 1.0, BOUND:  # No gap exceeds 1.
        state, log = start, []
        for rows in np.random.default_rng(0).integers(len(data[0]), size=(steps, 128)):
            state, report = step(state, rows, bound)
            log.append(report.values["old flagged more"])
        weights, multipliers = js.averaged(state)
        shown = L.report(weights, data, bound).aux
        gaps.append(abs(shown["gap"]))
        print(
            f"bound {bound}: gap {shown['gap']:+.3f}, training accuracy {shown['accuracy']:.3f}, "
            f"multiplier {multipliers['old flagged more']:.3f}, "
            f"constraint on the last 500 batches {np.mean(log[-500:]):+.3f}"
        )
    return gaps


if __name__ == "__main__":
    main()

"""Train a classifier of tumours that must miss few malignant ones.

    min over w   mean loss + RIDGE·‖w‖²   subject to   mean loss of the malignant ≤ BOUND

The logistic loss of a miss is at least log 2, so the constraint keeps the recall above
1 − BOUND/log 2. The data are scikit-learn's copy of the Wisconsin breast cancer data (Wolberg,
Street and Mangasarian).
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import jaxsaddle as js

if __package__:
    from .training import train
else:
    from training import train

RIDGE, BOUND = 0.005, 0.05
X, Y = None, js.sets.NonNegative()


def load():
    """Features with a constant, signs, and the indicator of malignancy over its share."""
    features, benign = load_breast_cancer(return_X_y=True)
    malignant = 1.0 - benign
    features = np.c_[scale(features), np.ones(len(benign))]
    return features, 2 * malignant - 1, malignant / malignant.mean()


def start(data):
    return jnp.zeros(data[0].shape[1]), jnp.zeros(())


def losses(w, batch):
    features, signs, _ = batch
    return jax.nn.softplus(-signs * (features @ w))


def objective(w, batch):
    return losses(w, batch).mean() + RIDGE * w @ w


def constraint(w, batch):
    return jnp.mean(batch[2] * losses(w, batch)) - BOUND


def lagrangian(w, multiplier, batch):
    return objective(w, batch) + multiplier * constraint(w, batch)


def main(steps=5000):
    data = features, signs, _ = load()
    (w, multiplier), _ = train(js.optimizer(X, Y), lagrangian, start(data), data, steps)
    # Data this small can also be solved as a whole.
    exact = js.minimize(objective, start(data)[0], ineq=constraint, args=(data,))
    for name, v, y in [("batches", w, multiplier), ("whole", exact.x, exact.multipliers.ineq)]:
        print(
            f"{name:8} objective {objective(v, data):.4f}, constraint {constraint(v, data):+.4f}, "
            f"multiplier {y:.3f}, recall {np.mean((features @ v)[signs > 0] > 0):.3f}"
        )
    return w, exact


if __name__ == "__main__":
    main()

"""Train a classifier of digits for its worst class (distributionally robust learning).

    min over W   max over p in the simplex   Σ p[k]·(mean loss of class k) + RIDGE·‖W‖²

The data are scikit-learn's copy of the handwritten digits of E. Alpaydin and C. Kaynak.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import jaxsaddle as js

if __package__:
    from .training import train
else:
    from training import train

RIDGE = 0.005
X, Y = None, js.sets.Simplex()


def load():
    """Features with a constant, labels, and each class's indicator over its share of the data."""
    images, labels = load_digits(return_X_y=True)
    member = np.eye(10)[labels]
    return np.c_[images / 16, np.ones(len(labels))], labels, member / member.mean(0)


def start(data):
    features, _, groups = data
    classes = groups.shape[1]
    return jnp.zeros((features.shape[1], classes)), jnp.full(classes, 1 / classes)


def class_losses(W, batch):
    """Unbiased on any batch, also one that misses a class."""
    features, labels, groups = batch
    losses = -jnp.take_along_axis(jax.nn.log_softmax(features @ W), labels[:, None], 1)
    return jnp.mean(groups * losses, 0)


def lagrangian(W, p, batch):
    return p @ class_losses(W, batch) + RIDGE * jnp.sum(W**2)


def objective(W, data):
    return class_losses(W, data).max() + RIDGE * jnp.sum(W**2)


def main(steps=5000):
    data = load()
    (W, p), _ = train(js.optimizer(X, Y), lagrangian, start(data), data, steps)
    print(f"objective {objective(W, data):.4f}")
    for k, loss in enumerate(class_losses(W, data)):
        print(f"digit {k}: loss {loss:.3f}, weight {p[k]:.3f}")
    return W, p


if __name__ == "__main__":
    main()

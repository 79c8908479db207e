"""Rank the eights above the other digits: maximise the area under the ROC curve.

The usual stand-in for 1 − AUC is the mean of (1 − s(i) + s(j))² over all pairs of a positive i
and a negative j, with the scores s = features·w. It equals

    min over a, b   max over y   E₊(s − a)² + E₋(s − b)² + 2y·(1 − E₊s + E₋s) − y²,

a mean over single examples, which a batch estimates without bias. The data are scikit-learn's
copy of the handwritten digits of E. Alpaydin and C. Kaynak.
"""

import jax.numpy as jnp
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

import jaxsaddle as js

if __package__:
    from .training import train
else:
    from training import train

RIDGE = 0.005
X, Y = None, None


def load():
    """Features, and the indicators of the positives and the negatives over their shares."""
    images, labels = load_digits(return_X_y=True)
    positive, negative = labels == 8, labels != 8
    return images / 16, positive / positive.mean(), negative / negative.mean()


def start(data):
    return {"w": jnp.zeros(data[0].shape[1]), "a": jnp.zeros(()), "b": jnp.zeros(())}, jnp.zeros(())


def lagrangian(x, y, batch):
    features, positive, negative = batch
    s = features @ x["w"]
    spread = jnp.mean(positive * (s - x["a"]) ** 2 + negative * (s - x["b"]) ** 2)
    margin = jnp.mean((positive - negative) * s)
    return spread + 2 * y * (1 - margin) - y**2 + RIDGE * x["w"] @ x["w"]


def objective(x, data):
    """The mean over all pairs, from the best a, b and y."""
    features, positive, negative = data
    s = features @ x["w"]
    a, b = jnp.mean(positive * s), jnp.mean(negative * s)
    return lagrangian({"w": x["w"], "a": a, "b": b}, 1 - a + b, data)


def main(steps=5000):
    data = features, positive, _ = load()
    (x, y), _ = train(js.optimizer(X, Y), lagrangian, start(data), data, steps)
    auc = roc_auc_score(positive > 0, features @ x["w"])
    print(f"objective {objective(x, data):.4f}, AUC {auc:.4f}")
    return x, y


if __name__ == "__main__":
    main()

"""Train an Equinox MLP against an adversary who may change each pixel by RADIUS.

    min over the model   max over |δ| ≤ RADIUS   mean loss(model(image + δ), label)

The adversary keeps one δ for each training image. L is neither convex nor concave, so no theorem
covers this; a fresh attack on images held out tells how well it went. The data are
scikit-learn's copy of the handwritten digits of E. Alpaydin and C. Kaynak.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxsaddle as js

if __package__:
    from .training import train
else:
    from training import train

RADIUS = 0.1
X, Y = None, js.sets.Box(-RADIUS, RADIUS)


def load(held_out=False):
    """Images, labels and the rows of δ that belong to them. Two images in three are held out."""
    images, labels = load_digits(return_X_y=True)
    chosen = (np.arange(len(labels)) % 3 > 0) == held_out
    return images[chosen] / 16, labels[chosen], np.arange(chosen.sum())


def start(data, seed=0):
    model = eqx.nn.MLP(64, 10, width_size=32, depth=1, key=jax.random.key(seed))
    return model, jnp.zeros(data[0].shape)


def loss(model, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(jax.vmap(model)(images), labels).mean()


def lagrangian(model, delta, batch):
    images, labels, rows = batch
    return loss(model, images + delta[rows], labels)


def attack(model, data, steps=20):
    """The images after projected ascent along the sign of the gradient."""
    images, labels, _ = data

    def ascend(_, delta):
        slope = jax.grad(loss, 1)(model, images + delta, labels)
        return Y.project(delta + RADIUS / 4 * jnp.sign(slope))

    return images + jax.lax.fori_loop(0, steps, ascend, jnp.zeros(images.shape))


def accuracy(model, images, labels):
    return jnp.mean(jax.vmap(model)(images).argmax(1) == labels)


def objective(model, data):
    return loss(model, attack(model, data), data[1])


def main(steps=1000):
    data, test = load(), load(held_out=True)
    (model, delta), _ = train(js.optimizer(X, Y), lagrangian, start(data), data, steps)
    clean, attacked = (accuracy(model, v, test[1]) for v in (test[0], attack(model, test)))
    print(f"held-out accuracy {clean:.3f}, under attack {attacked:.3f}")
    return model, delta


if __name__ == "__main__":
    main()

"""Train a network for its worst group, so that it cannot lean on a shortcut (group DRO).

    min over the network   max over p in the simplex   Σ p[k]·(mean loss of group k)

The task is to tell the digits 5 to 9 from 0 to 4. A bright border marks 95% of the high digits
and 5% of the low ones, so the mean loss rewards looking at the border. A group is a label with or
without the border. The images are scikit-learn's copy of the handwritten digits of E. Alpaydin
and C. Kaynak; the border is added here.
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


def load(held_out=False):
    """Images, labels, and each group's indicator over its share. Held out, the border is random."""
    images, digits = (v[held_out::2] for v in load_digits(return_X_y=True))
    high = digits >= 5
    marked = high ^ (np.random.default_rng(0).random(len(high)) < (0.5 if held_out else 0.05))
    images = np.where(marked[:, None] & np.isin(np.arange(64) % 8, (0, 7)), 1, images / 16)
    member = np.eye(4)[2 * high + marked]
    return images, high, member / member.mean(0)


def lagrangian(model, p, batch):
    images, high, groups = batch
    losses = optax.sigmoid_binary_cross_entropy(jax.vmap(model)(images), high)
    ridge = sum(jnp.sum(layer.weight**2) for layer in model.layers)
    return losses @ groups @ p / len(high) + 0.01 * ridge


def main(steps=3000):
    data, (images, high, groups) = load(), load(held_out=True)
    shares = jnp.mean(data[2] > 0, 0, dtype=float)
    params = eqx.nn.MLP(64, "scalar", 32, 1, key=jax.random.key(0)), shares
    worst = []
    for name, Y in ("mean loss", js.sets.Box(shares, shares)), ("worst group", js.sets.Simplex()):
        _, state = train(js.minimax(optax.adam(3e-3), Y=Y), lagrangian, params, data, steps)
        model, p = js.averaged(state, params)
        accuracies = ((jax.vmap(model)(images) > 0) == high) @ groups / len(high)
        worst.append(accuracies.min())
        with np.printoptions(precision=2, floatmode="fixed"):
            print(f"{name:12} held-out accuracy by group {np.array(accuracies)}, p {np.array(p)}")
    return worst


if __name__ == "__main__":
    main()

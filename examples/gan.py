"""Train a small GAN on the length and width of iris petals, with no learning rate for the critic.

    min over G   max over D   E log σ(D(real)) + E log σ(−D(G(z))) − PENALTY·E‖∇D(real)‖²

L is neither convex nor concave, so no theorem covers this. The energy distance between samples
and data tells how well it went. The data are scikit-learn's copy of R. A. Fisher's.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale

import jaxsaddle as js

PENALTY, LATENT, BATCH = 0.02, 4, 64
PETALS = jnp.asarray(scale(load_iris().data[:, 2:]))


def start(key):
    first, second = jax.random.split(key)
    return eqx.nn.MLP(LATENT, 2, 32, 2, key=first), eqx.nn.MLP(2, "scalar", 32, 2, key=second)


def sample(generator, key, count):
    return jax.vmap(generator)(jax.random.normal(key, (count, LATENT)))


def lagrangian(params, key):
    (generator, critic), (first, second) = params, jax.random.split(key)
    real, slopes = jax.vmap(jax.value_and_grad(critic))(jax.random.choice(first, PETALS, (BATCH,)))
    fake = jax.vmap(critic)(sample(generator, second, BATCH))
    game = jax.nn.log_sigmoid(real) + jax.nn.log_sigmoid(-fake)
    return jnp.mean(game - PENALTY * jnp.sum(slopes**2, 1))


def energy_distance(a, b):
    return 2 * cdist(a, b).mean() - cdist(a, a).mean() - cdist(b, b).mean()


def main(steps=5000, seed=0):
    opt, params = js.minimax(optax.adam(1e-3, b1=0.5)), start(jax.random.key(seed))
    state = opt.init(params)

    @eqx.filter_jit
    def step(params, state):
        key = jax.random.fold_in(jax.random.key(1), state.count)
        updates, state = opt.update(eqx.filter_grad(lagrangian)(params, key), state, params)
        return eqx.apply_updates(params, updates), state

    for _ in range(steps):
        params, state = step(params, state)
    gaussian = np.random.default_rng(0).multivariate_normal([0, 0], np.cov(PETALS.T), 2000)
    samples = {
        "a fitted Gaussian": gaussian,
        "the last generator": sample(params[0], jax.random.key(2), 2000),
        "the averaged generator": sample(js.averaged(state, params)[0], jax.random.key(2), 2000),
    }
    distances = [energy_distance(points, PETALS) for points in samples.values()]
    for name, distance in zip(samples, distances, strict=True):
        print(f"energy distance of {name}: {distance:.4f}")
    return distances


if __name__ == "__main__":
    main()

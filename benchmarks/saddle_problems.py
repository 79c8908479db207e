"""Eight smooth convex-concave problems with known values.

Each value was computed apart from any saddle solver, with CVXPY and Clarabel on the equivalent
convex program. The data sets are scikit-learn's copies of the Wisconsin breast cancer data
(Wolberg, Street and Mangasarian) and the diabetes data (Efron, Hastie, Johnstone and Tibshirani).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

from jaxsaddle.sets import Box, NonNegative, Simplex

# The gradient calls that a plain prototype of the method needs to cut the residual by 1e-8.
REFERENCE_CALLS = {
    "game": 24_878,
    "robust": 583,
    "robust_raw": 730,
    "qcqp": 2_149,
    "quadratic": 3_826,
    "denoise": 2_169,
    "geometric": 6_051,
    "median_fit": 7_873,
}


class Saddle(NamedTuple):
    L: Callable
    x0: np.ndarray
    y0: np.ndarray
    X: Any
    Y: Any
    value: float


def robust_logistic(features, labels, value):
    """Logistic regression against a chi-square-penalised reweighting of the examples."""
    n = len(labels)
    Z = np.c_[features, np.ones(n)]

    def L(w, p):
        losses = jnp.logaddexp(0, -labels * (Z @ w))
        return p @ losses + 0.005 * w @ w - 0.5 * n * jnp.sum((p - 1 / n) ** 2)

    return Saddle(L, np.zeros(Z.shape[1]), np.ones(n) / n, None, Simplex(), value)


def problems():
    rng, out = np.random.default_rng(0), {}
    normal = rng.standard_normal

    A = normal((200, 300))
    out["game"] = Saddle(
        lambda x, y: x @ A @ y,
        np.ones(200) / 200,
        np.ones(300) / 300,
        Simplex(),
        Simplex(),
        0.02186648,
    )

    raw, labels = load_breast_cancer(return_X_y=True)
    out["robust"] = robust_logistic((raw - raw.mean(0)) / raw.std(0), 2.0 * labels - 1, 0.12480043)
    out["robust_raw"] = robust_logistic(raw, 2.0 * labels - 1, 0.16897210)

    Q, q, units = normal((11, 30, 60)), normal((11, 60)), 10 ** rng.uniform(-2, 2, 11)
    units[0] = 1

    def qcqp(x, y):
        f = units * (jnp.sum((Q @ x) ** 2, axis=1) / 60 + q @ x - 1)
        return f[0] + y @ f[1:]

    out["qcqp"] = Saddle(qcqp, np.zeros(60), np.zeros(10), Box(-10, 10), NonNegative(), -17.909523)

    d, e = 10 ** rng.uniform(-1.5, 1.5, 100), 10 ** rng.uniform(-1.5, 1.5, 80)
    M, B, a, b = normal((50, 100)) / 10, normal((80, 100)) / 10, normal(100), normal(80)

    def quadratic(x, y):
        u, v = d * x, e * y
        return 0.5 * jnp.sum((M @ u) ** 2) + v @ (B @ u) + a @ u - b @ v

    out["quadratic"] = Saddle(quadratic, np.zeros(100), np.zeros(80), None, None, 23.949822)

    image = np.kron(rng.uniform(size=(8, 8)), np.ones((8, 8))) + 0.1 * normal((64, 64))

    def denoise(x, y):
        u = x.reshape(64, 64)
        edges = jnp.concatenate([jnp.diff(u, axis=0).ravel(), jnp.diff(u, axis=1).ravel()])
        return 0.5 * jnp.sum((u - image) ** 2) + y @ edges

    out["denoise"] = Saddle(
        denoise, np.zeros(4096), np.zeros(8064), None, Box(-0.15, 0.15), 58.846973
    )

    G, h, c = normal((20, 5, 40)), normal((20, 5)) - 3, normal(40)

    def geometric(x, y):
        return c @ x + y @ jax.nn.logsumexp(G @ x + h, axis=1)

    out["geometric"] = Saddle(
        geometric, np.zeros(40), np.zeros(20), Box(-5, 5), NonNegative(), -30.631579
    )

    D, t = load_diabetes(return_X_y=True, scaled=False)
    D = np.c_[D, np.ones(len(t))]
    out["median_fit"] = Saddle(
        lambda w, y: y @ (D @ w - t) / len(t),
        np.zeros(11),
        np.zeros(len(t)),
        None,
        Box(-1, 1),
        43.041501,
    )
    return out

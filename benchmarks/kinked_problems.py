"""Convex-concave problems written as people write them, kinks and all. Needs float64.

`y0=None` is a plain minimisation. Each value was computed with CVXPY and Clarabel on the
equivalent convex program, and is good to 1e-7 or better. The last three problems are smooth, though
`abs`, `max` and `where` appear in them. The data sets are scikit-learn's copies of the Wisconsin
breast cancer data (Wolberg, Street and Mangasarian), the diabetes data (Efron, Hastie, Johnstone
and Tibshirani) and the wine data (Forina and others).
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from jaxsaddle.sets import Box, NonNegative, Simplex

from .saddle_problems import Saddle

VALUES = {
    "lasso_raw": 1812.531436,
    "svm": 0.06625753572,
    "basis_pursuit": 9.410893126,
    "chebyshev": 125.7815134,
    "quantile": 9.087896784,
    "multiclass": 0.1115030807,
    "top_k": 0.6459531076,
    "root_lasso": 2.321607982,
    "group_lasso": 1.831947777,
    "image": 9.55764976,
    "depot": 36.73210484,
    "completion": 25.43449089,
    "eigenvalue": 6.947284567,
    "taxed_game": -0.07514880452,
    "cvar_hinge": 0.3969167723,
    "worst_group": 43.4306469,
    "cones": -11.59998926,
    "huber": 906.4672391,
    "squared_hinge": 0.06999222467,
    "logistic": 0.1004463038,
}

# The gradient calls that release 0.1.0 needs at tol=1e-7 once the kinks are rewritten by hand.
CALLS_BY_HAND = {
    "lasso_raw": 1_583,
    "svm": 1_450,
    "basis_pursuit": 4_971,
    "chebyshev": 2_152,
    "quantile": 1_258,
    "multiclass": 1_326,
    "top_k": 2_140,
    "root_lasso": 5_740,
    "group_lasso": 4_997,
    "image": 13_516,
    "depot": 312,
    "eigenvalue": 903,
    "taxed_game": 1_398,
    "completion": 296,
    "cvar_hinge": 4_375,
    "worst_group": 29_447,
    "cones": 5_863,
    "huber": 595,
    "squared_hinge": 548,
    "logistic": 387,
}


def data():
    rng, d = np.random.default_rng(7), SimpleNamespace()
    normal = rng.standard_normal
    with_bias = lambda Z: np.c_[Z, np.ones(len(Z))]
    standard = lambda Z: (Z - Z.mean(0)) / Z.std(0)

    raw, d.t = load_diabetes(return_X_y=True, scaled=False)
    d.D, d.Ds = with_bias(raw), with_bias(standard(raw))
    decade = np.clip(raw[:, 0] // 10 - 2, 0, 4)
    d.groups = np.array([(decade == g) / np.sum(decade == g) for g in range(5)])
    raw, labels = load_breast_cancer(return_X_y=True)
    d.Z = with_bias(standard(raw)) * (2.0 * labels - 1)[:, None]
    raw, labels = load_wine(return_X_y=True)
    d.W, d.hot = with_bias(standard(raw)), np.eye(3)[labels]

    d.A = normal((40, 120)) / np.sqrt(40)
    d.b = d.A @ (normal(120) * (rng.uniform(size=120) < 0.08))
    d.noisy = d.b + 0.05 * normal(40)
    d.image = np.kron(rng.uniform(size=(4, 4)), np.ones((8, 8))) + 0.1 * normal((32, 32))
    d.payoff = normal((30, 40))
    d.target, d.seen = normal((20, 2)) @ normal((2, 15)), 1.0 * (rng.uniform(size=(20, 15)) < 0.6)
    d.M = normal((9, 12, 12))
    d.M += d.M.transpose(0, 2, 1)
    d.G, d.h, d.e, d.c = normal((15, 4, 20)), normal((15, 4)), normal((15, 20)) / 4, normal(20)
    d.towns, d.people = normal((30, 2)), np.r_[40.0, rng.uniform(0.5, 1.5, 29)]
    return d


def problems():
    d, out = data(), {}
    norm, zeros = jnp.linalg.norm, np.zeros
    uniform = lambda n: np.ones(n) / n

    def add(name, L, x0, y0=None, X=None, Y=None):
        out[name] = Saddle(L, x0, y0, X, Y, VALUES[name])

    # A kink with a constant, positive coefficient.
    add(
        "lasso_raw",
        lambda w, _: 0.5 * jnp.mean((d.D @ w - d.t) ** 2) + 20 * jnp.abs(w).sum(),
        zeros(11),
    )
    add("svm", lambda w, _: jax.nn.relu(1 - d.Z @ w).mean() + 0.005 * w @ w, zeros(31))
    add("basis_pursuit", lambda x, y: norm(x, 1) + y @ (d.A @ x - d.b), zeros(120), zeros(40))
    add("chebyshev", lambda w, _: jnp.max(jnp.abs(d.Ds @ w - d.t)), zeros(11))

    def quantile(w, _):
        r = d.t - d.Ds @ w
        return jnp.where(r > 0, 0.9 * r, -0.1 * r).mean()

    def multiclass(V, _):
        scores = d.W @ V
        margins = scores + (1 - d.hot) - jnp.sum(scores * d.hot, axis=1, keepdims=True)
        return margins.max(axis=1).mean() + 0.05 * jnp.sum(V**2)

    def top_k(w, _):
        return jax.lax.top_k(jnp.logaddexp(0, -d.Z @ w), 50)[0].mean() + 0.05 * w @ w

    add("quantile", quantile, zeros(11))
    add("multiclass", multiclass, zeros((14, 3)))
    add("top_k", top_k, zeros(31))

    # Norms, whose gradient by autodiff is NaN at zero, where these start or end.
    def group_lasso(x, _):
        return 0.5 * jnp.sum((d.A @ x.ravel() - d.noisy) ** 2) + 0.3 * norm(x, axis=1).sum()

    def image(u, _):
        down, right = jnp.diff(u, axis=0)[:, :-1], jnp.diff(u, axis=1)[:-1]
        return 0.5 * jnp.sum((u - d.image) ** 2) + 0.1 * jnp.sqrt(down**2 + right**2).sum()

    add("root_lasso", lambda x, _: norm(d.A @ x - d.noisy) + 0.25 * jnp.abs(x).sum(), zeros(120))
    add("group_lasso", group_lasso, zeros((30, 4)))
    add("image", image, zeros((32, 32)))
    add("depot", lambda x, _: d.people @ norm(x - d.towns, axis=1), zeros(2))

    # Kinks of the spectrum.
    def completion(B, _):
        return 0.5 * jnp.sum(d.seen * (B - d.target) ** 2) + norm(B, "nuc")

    def eigenvalue(x, _):
        return jnp.linalg.eigvalsh(d.M[0] + jnp.tensordot(x, d.M[1:], 1))[-1] + 0.1 * x @ x

    add("completion", completion, zeros((20, 15)))
    add("eigenvalue", eigenvalue, zeros(8))

    # Kinks of both players, and kinks whose coefficient is the other player's variable.
    def taxed_game(x, y):
        return x @ d.payoff @ y + 0.2 * jnp.abs(x - 1 / 30).sum() - 0.2 * jnp.abs(y - 1 / 40).sum()

    def cvar_hinge(x, y):
        hinge = jnp.maximum(0, 1 - d.Z @ x["w"])
        return x["level"] + y @ (hinge - x["level"]) + 0.05 * x["w"] @ x["w"]

    def worst_group(w, p):
        return p @ d.groups @ jnp.abs(d.Ds @ w - d.t)

    def cones(x, y):
        return d.c @ x + y @ (norm(d.G @ x + d.h, axis=1) - d.e @ x - 4)

    add("taxed_game", taxed_game, uniform(30), uniform(40), Simplex(), Simplex())
    add(
        "cvar_hinge",
        cvar_hinge,
        {"w": zeros(31), "level": zeros(())},
        zeros(569),
        None,
        Box(0, 5 / 569),
    )
    add("worst_group", worst_group, zeros(11), uniform(5), None, Simplex())
    add("cones", cones, zeros(20), zeros(15), None, NonNegative())

    # Smooth: these solve as they stand, and must go on doing so at no greater cost.
    def logistic(w, _):
        z = -d.Z @ w
        return jnp.mean(jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))) + 0.005 * w @ w

    add("huber", lambda w, _: optax.huber_loss(d.Ds @ w, d.t, delta=30.0).mean(), zeros(11))
    add(
        "squared_hinge",
        lambda w, _: jnp.mean(jax.nn.relu(1 - d.Z @ w) ** 2) + 0.005 * w @ w,
        zeros(31),
    )
    add("logistic", logistic, 0.01 * np.ones(31))
    return out

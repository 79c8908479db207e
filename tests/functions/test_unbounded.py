"""A fit with fewer rows than features, tilted so that it falls without end along a valley."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
ROWS, FEATURES, SEEDS = 10, 20, range(6)


def data(seed):
    """Every second matrix has uneven columns, and the tilt is from 1 to 0.001."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(ROWS, FEATURES)) * 10 ** rng.uniform(-1, 1, FEATURES) ** (seed % 2)
    return A, rng.normal(size=ROWS), rng.normal(size=FEATURES) / 10 ** (seed % 4)


def squares(w, A, b, c, ridge):
    return jnp.sum((A @ w - b) ** 2) + c @ w + ridge * w @ w


def logistic(w, A, b, c, ridge):
    return jax.nn.softplus(A @ w - b).sum() + c @ w + ridge * w @ w


def poisson(w, A, b, c, ridge):
    return jnp.sum(jnp.exp(A @ w) - abs(b) * (A @ w)) + c @ w + ridge * w @ w


def budget(w, *args):
    return w.sum() - 1


def solved(f, seed, ridge, dtype, eq=None):
    with jax.enable_x64(dtype == "float64"):
        args = tuple(np.asarray(v, dtype) for v in (*data(seed), ridge))
        return js.minimize(f, np.zeros(FEATURES, dtype), eq=eq, args=args, max_steps=10_000)


@pytest.mark.parametrize(
    ("f", "eq", "dtype"),
    [
        (squares, None, "float64"),
        (squares, None, "float32"),
        (squares, budget, "float64"),
        pytest.param(logistic, None, "float64", marks=pytest.mark.long),
    ],
)
def test_it_diverges_however_far_a_leap_takes_it(f, eq, dtype):
    for seed in SEEDS:
        assert solved(f, seed, 0, dtype, eq).status == Status.diverged, seed


def test_a_slight_ridge_gives_it_a_far_answer():
    for seed in SEEDS:
        A, b, c = data(seed)
        ridge = 1e-6 * abs(c).mean()
        exact = np.linalg.solve(A.T @ A + ridge * np.eye(FEATURES), A.T @ b - c / 2)
        sol = solved(squares, seed, ridge, "float64")
        assert sol.success, seed
        np.testing.assert_allclose(sol.value, squares(exact, A, b, c, ridge), rtol=1e-6)


@pytest.mark.parametrize("f", [squares, poisson])
def test_a_far_answer_that_float32_cannot_resolve_is_given_no_false_cause(f):
    """Beside the Poisson fit's answer, the gradient at a probe all but overflows."""
    for seed in range(4, 12):
        sol = solved(f, seed, 1e-4 * abs(data(seed)[2]).mean(), "float32")
        assert sol.status in (Status.converged, Status.stalled, Status.max_steps), seed

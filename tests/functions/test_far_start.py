"""Starts at which the Hessian says nothing of the way: on a flat flank, or high on a wall."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsaddle as js

rng = np.random.default_rng(0)
ANSWER, ROWS = 3 * rng.normal(size=6), rng.normal(size=(24, 6))
LOSSES = {
    "softplus": lambda r: jax.nn.softplus(r).sum(),
    "log cosh": lambda r: optax.log_cosh(r).sum(),
    "log-sum-exp": lambda r: jax.nn.logsumexp(jnp.concatenate([r, -r])),
}


def planted(loss, answer):
    """Its least is at `answer`, whatever the rows and the sharpness."""
    plain = lambda x, A, k: loss(k * A @ (x - answer) + jnp.cos(jnp.arange(len(A))) / 2) / k
    return lambda x, A, k: plain(x, A, k) - jax.grad(plain)(answer, A, k) @ x


@pytest.mark.parametrize(
    ("name", "rows", "dtype"),
    [
        ("softplus", np.eye(6), "float64"),
        ("log cosh", np.eye(6), "float32"),
        ("log-sum-exp", ROWS, "float64"),
    ],
)
def test_a_start_on_a_flank_finds_the_answer(name, rows, dtype):
    f = planted(LOSSES[name], ANSWER.astype(dtype))
    with jax.enable_x64(dtype == "float64"):
        for k in np.geomspace(3, 300, 12, dtype=dtype):
            for start in np.zeros(6, dtype), np.ones(6, dtype):
                sol = js.minimize(f, start, args=(rows.astype(dtype), k), max_steps=3000)
                assert sol.success, (k, start)
                np.testing.assert_allclose(sol.x, ANSWER, atol=1e-5 if dtype == "float64" else 1e-2)


def test_a_player_on_a_flank_does_not_set_the_units_of_its_opponent():
    """The weights y are one at the answer x = 0, and x starts hundreds of widths away."""
    losses = lambda x, k: jax.nn.softplus(k * x * np.array([-1.0, -2.0])) / k
    L = lambda x, y, k: y @ losses(x, k) + 1.5 * x - (y - 1) @ (y - 1) / 2 - y @ losses(0, k)
    for k in np.geomspace(10, 200, 8):
        sol = js.solve(L, 4.0, np.full(2, 0.25), None, js.sets.NonNegative(), args=(k,))
        assert sol.success, k
        np.testing.assert_allclose([sol.x, *sol.y], [0, 1, 1], atol=1e-6)


@pytest.mark.parametrize(("dtype", "height"), [("float64", 150), ("float32", 60)])
def test_the_way_down_an_exponential_wall_is_not_divergence(dtype, height):
    with jax.enable_x64(dtype == "float64"):
        sol = js.minimize(lambda x: jnp.sum(jnp.exp(height - x) + x), np.zeros(2, dtype))
    assert sol.success
    np.testing.assert_allclose(sol.x, height, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_a_stall_near_a_far_answer_is_not_divergence():
    """Beside residuals of a million, float32 cannot resolve the rounded part of Huber's loss."""
    draw = np.random.default_rng(0)
    A = draw.normal(size=(2000, 60))
    b = 1e6 * (A @ draw.normal(size=60) + 0.3 * draw.standard_t(3, 2000))
    with jax.enable_x64(False):
        loss = lambda x, A, b: optax.huber_loss(A @ x - b).mean()
        sol = js.minimize(loss, jnp.zeros(60), args=(jnp.array(A), jnp.array(b)), max_steps=6000)
    assert sol.status != js.Status.diverged
    assert sol.value <= np.abs(A @ np.linalg.lstsq(A, b)[0] - b).mean()

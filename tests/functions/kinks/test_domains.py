"""Edges of the domain of L, as bounds of a large free variable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr, rel_entr, xlogy

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import lift
from jaxsaddle.sets.bounds import bounds

N, INF = 300, np.inf
RNG = np.random.default_rng(0)
W, PRICES, ODD = RNG.uniform(0.1, 10, N) ** 2, RNG.uniform(1, 100, N), np.arange(N) % 2 == 1
START = np.full(N, 0.5)


def guarded(x):
    return jnp.where(x > 0, jnp.log(x), -INF)


def limits(f, start=START):
    posed = pose(lambda x, y: f(x).sum(), start, None, None, None, (), False)
    problem, start = lift(*posed, "auto")
    return bounds(problem.X, start.x)


@pytest.mark.parametrize(
    "f, lower, upper",
    [
        (lambda x: -jnp.log(x / W), 0, INF),
        (lambda x: -jnp.log1p(W * x) - jnp.sqrt(3 - 2 * x), -1 / W, 1.5),
        (lambda x: -entr(x) - entr(1 - x), 0, 1),
        (lambda x: rel_entr(x, W), 0, INF),
        (lambda x: x - xlogy(1.0 * ODD, x), np.where(ODD, 0, -INF), INF),
        (lambda x: (x[1::2] + 2) ** 1.5, np.where(ODD, -2, -INF), INF),
        (lambda x: W / (4 - x), -INF, 4),
        (lambda x: jnp.where(ODD, -jnp.log(x), x**2), np.where(ODD, 0, -INF), INF),
        (lambda x: jnp.where(x > 0.1, -jnp.log(x), 1 - np.log(0.1) - 10 * x), -INF, INF),
        (lambda x: x ** jnp.where(ODD, 2.5, 2.0), np.where(ODD, 0, -INF), INF),
        (lambda x: W[:3, None] / x[1:] + W[1:] / x[0], 0, INF),
        (lambda x: jnp.exp(2 * guarded(x)), -INF, INF),
        (lambda x: jnp.where(ODD, jnp.exp(2 * guarded(x)), -guarded(x)), -INF, INF),
        (lambda x: -jnp.log(x + x[::-1]), -INF, INF),
    ],
)
def test_the_bounds_are_those_of_the_domain(f, lower, upper):
    for found, expected in zip(limits(f), (lower, upper), strict=True):
        np.testing.assert_allclose(found, np.broadcast_to(expected, N), rtol=1e-12)


def test_a_small_player_stays_free():
    assert np.all(limits(lambda x: -jnp.log(x), START[:10])[0] == -INF)


def test_they_are_explained():
    text = js.explain(lambda x, y: jnp.sum(x[0] - jnp.log(x[0]) + x[1] ** 2), (START, START))
    assert "Edges, made bounds of the variable:\n  `log` at" in text


@pytest.mark.parametrize(
    "f, shares",
    [
        (lambda x: -W @ jnp.sqrt(x), (W / PRICES) ** 2),
        pytest.param(lambda x: -W @ jnp.log(x), W / PRICES, marks=pytest.mark.long),
        pytest.param(lambda x: W @ (1 / x), np.sqrt(W / PRICES), marks=pytest.mark.long),
    ],
)
def test_a_budget_that_the_start_exceeds(f, shares):
    sol = js.minimize(f, START, lambda x: PRICES @ x - N, max_steps=900)
    assert sol.success
    np.testing.assert_allclose(sol.x, N * shares / (PRICES @ shares), rtol=1e-4, atol=1e-7)


@pytest.mark.long
def test_the_maximiser_rests_on_an_edge_and_moves_with_it():
    slopes = np.where(ODD, 3.0, -1.0)

    def answer(edge):
        L = lambda x, y: x**2 + slopes @ y - jnp.sum((y - edge) ** 1.5)
        return js.solve(L, 1.0, START + 2).y

    y, change = jax.jit(lambda edge: jax.jvp(answer, (edge,), (1.0,)))(1.0)
    np.testing.assert_allclose(y, np.where(ODD, 5, 1), rtol=1e-6)
    np.testing.assert_allclose(change, 1, rtol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_constraints_that_miss_the_domain_are_infeasible():
    sol = js.minimize(lambda x: jnp.sum(x**1.5), START, lambda x: x.sum() + 1)
    assert sol.status == js.Status.infeasible

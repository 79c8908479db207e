"""Derivatives of answers whose entries span many orders, as those of an entropy do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr, xlogy
from scipy.optimize import brentq
from scipy.special import expit, softmax

import jaxsaddle as js
from jaxsaddle.sets import CappedSimplex, Entropy, NonNegative, Simplex, Spectraplex

TEMPERATURES = 0.1, 0.03, 0.02, 0.01
ERRORS = {np.float64: 1e-6, np.float32: 3e-3}
long = lambda *values: pytest.param(*values, marks=pytest.mark.long)


def check(solve, expected, shape, dtype, quick_jit):
    """The gradient of ⟨weights, answer⟩ by the scores."""

    def loss(scores, weights, temperature):
        answer = solve(scores, temperature, jnp.full_like(scores, 1 / shape[-1]))
        return jnp.sum(weights * answer)

    gradient = quick_jit(jax.grad(loss))
    for seed in range(3):
        rng = np.random.default_rng(seed)
        scores, weights = rng.random(shape), rng.standard_normal(shape)
        for temperature in TEMPERATURES:
            found = gradient(*(np.asarray(v, dtype) for v in (scores, weights, temperature)))
            true = expected(scores / temperature, weights) / temperature
            assert np.linalg.norm(found - true) <= ERRORS[dtype] * (1 + np.linalg.norm(true))


def centred(p, weights):
    """The Jacobian of a softmax p times the weights."""
    return p * (weights - np.sum(p * weights, -1, keepdims=True))


def on_a_simplex(s, t, start):
    return js.minimize(lambda p: t * p @ jnp.log(p) - p @ s, start, X=Simplex()).x


def on_an_orthant(s, t, start):
    f = lambda p: t * xlogy(p, p).sum() - p @ s
    return js.minimize(f, start, eq=lambda p: p.sum() - 1, X=NonNegative()).x


def as_the_maximiser(s, t, start):
    L = lambda x, p: x**2 + p @ s + t * entr(p).sum()
    return js.solve(L, start[0], start, Y=Simplex()).y


@pytest.mark.parametrize("dtype", [np.float64, long(np.float32)])
@pytest.mark.parametrize("solve", [on_a_simplex, long(on_an_orthant), long(as_the_maximiser)])
def test_a_softmax(solve, dtype, quick_jit):
    check(solve, lambda s, weights: centred(softmax(s), weights), (12,), dtype, quick_jit)


def transport_gradient(scores, weights):
    """Sinkhorn's rounds and then Newton's method find the potentials of the columns."""
    g = np.zeros(len(scores))
    for _ in range(300):
        g -= np.log(softmax(scores + g, 1).sum(0))
    for _ in range(60):
        p = softmax(scores + g, 1)
        inverse = np.linalg.pinv(np.diag(p.sum(0)) - p.T @ p, 1e-13)
        move = inverse @ (p.sum(0) - 1)
        g -= move / max(1, np.abs(move).max())
    return centred(p, weights - inverse @ centred(p, weights).sum(0))


def with_x_log_x(s, t, start):
    f = lambda p: jnp.sum(p * (t * jnp.log(p) - s))
    return js.minimize(f, start, eq=lambda p: (p.sum(0) - 1, p.sum(1) - 1), X=NonNegative()).x


def with_a_term(s, t, start):
    return js.minimize(lambda p: -jnp.sum(p * s), start, eq=lambda p: p.sum(0) - 1, X=Entropy(t)).x


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("solve", [with_x_log_x, with_a_term])
def test_entropic_transport(solve, dtype, quick_jit):
    check(solve, transport_gradient, (12, 12), dtype, quick_jit)


@pytest.mark.long
def test_a_soft_choice_of_four_has_entries_beside_both_bounds(quick_jit):
    def solve(s, t, start):
        f = lambda p: -p @ s - t * jnp.sum(entr(p) + entr(1 - p))
        return js.minimize(f, 4 * start, X=CappedSimplex(1.0, 4.0)).x

    def expected(s, weights):
        p = expit(s - brentq(lambda level: expit(s - level).sum() - 4, -200, 200, xtol=1e-14))
        return p * (1 - p) * (weights - np.average(weights, weights=p * (1 - p)))

    check(solve, expected, (12,), np.float64, quick_jit)


@pytest.mark.long
def test_a_density_matrix_with_tiny_eigenvalues(quick_jit):
    rng = np.random.default_rng(0)
    scores, change = rng.random((6, 6)), rng.standard_normal((6, 6))

    def solve(t):
        f = lambda X: -jnp.sum(X * (scores + t * change)) - entr(jnp.linalg.eigvalsh(X)).sum() / 10
        return js.minimize(f, np.eye(6) / 6, X=Spectraplex()).x

    def gibbs(t):
        H = scores + t * change
        values, vectors = np.linalg.eigh(5 * (H + H.T))
        return vectors * softmax(values) @ vectors.T

    expected = (gibbs(1e-6) - gibbs(-1e-6)) / 2e-6
    np.testing.assert_allclose(quick_jit(jax.jacfwd(solve))(0.0), expected, atol=1e-5)

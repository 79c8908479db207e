"""Weights by rank on many entries, whose dual set is a permutahedron."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import jaxsaddle as js
from jaxsaddle.sets import Simplex
from jaxsaddle.sets.permutahedron import Permutahedron
from tests.functions.kinks.test_solving import QUICK

rng = np.random.default_rng(0)
RISING, TARGET = np.linspace(0, 1, 80) ** 2, rng.normal(size=80)


def shrunk(v, rising):
    """The proximal map of rising·sort(v)."""
    return isotonic_regression(np.sort(v) - rising).x[np.argsort(np.argsort(v))]


def test_the_projection_of_near_tied_and_far_points():
    points = np.stack([TARGET / 100, TARGET, TARGET.round(), 1e12 + TARGET.round()])
    found = Permutahedron(RISING[::-1]).project(points)
    points[3] = points[2]  # A common shift is normal to the set.
    np.testing.assert_allclose(found, [v - shrunk(v, RISING) for v in points], atol=1e-12)


@pytest.mark.long
def test_the_answer_and_its_derivatives_by_the_weights():
    L = lambda x, _, scale: jnp.sum((x - TARGET) ** 2) / 2 + scale * RISING @ jnp.sort(x)
    assert "y gains 80 variables" in js.explain(L, np.zeros(80), args=2.0)
    solve = lambda scale: js.solve(L, np.zeros(80), None, args=scale, tol=1e-10, **QUICK)
    both = lambda scale: (lambda sol: (sol.x, sol.value))(solve(scale))
    (x, _), (dx, dvalue) = jax.jit(lambda scale: jax.jvp(both, (scale,), (1.0,)))(2.0)
    exact, ahead = (shrunk(TARGET, scale * RISING) for scale in (2, 2 + 1e-6))
    np.testing.assert_allclose(x, exact, atol=1e-8)
    np.testing.assert_allclose(dx, (ahead - exact) / 1e-6, atol=1e-6)
    np.testing.assert_allclose(dvalue, RISING @ np.sort(exact), rtol=1e-6)


def test_a_maximiser_that_weighs_its_worst_cases_most():
    returns, w = rng.normal(size=(2, 70, 5)) + rng.random(5), cp.Variable(5)
    worst = lambda r: -jax.lax.top_k(-r, 40)[0]
    L = lambda _, w: jnp.sum(worst(returns @ w) @ RISING[:-41:-1])
    sol = js.solve(L, None, np.full(5, 0.2), Y=Simplex(), **QUICK)
    risk = sum(cp.dotsort(-r @ w, RISING[40:]) for r in returns)
    exact = -cp.Problem(cp.Minimize(risk), [w >= 0, w.sum() == 1]).solve("CLARABEL")
    assert sol.success
    np.testing.assert_allclose(sol.value, exact, rtol=1e-6)


def test_weights_that_fall_are_left_as_written():
    L = lambda x, _: RISING[::-1] @ jnp.sort(x)
    assert "its weight may have the wrong sign" in js.explain(L, np.zeros(80))

"""Sparse answers and vertices of large problems, which Newton steps find on few coordinates."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsaddle as js
from benchmarks.families import correlated, lasso
from jaxsaddle.method.newton import system, working
from jaxsaddle.sets import L1, Box, Simplex
from jaxsaddle.sets.bounds import bounds, slopes

pytestmark = pytest.mark.usefixtures("without_leaps")


@pytest.mark.long
def test_basis_pursuit_with_correlated_columns_and_a_bound():
    rng = np.random.default_rng(0)
    A, b = correlated(rng, 260, 2200, 0.9), rng.standard_normal(260)
    f, rows = lambda x: jnp.abs(x).sum(), lambda x: A @ x - b
    sol = js.minimize(f, np.zeros(2200), eq=rows, X=Box(-0.1, 0.2), max_steps=2020)
    limits = [(0, 0.2)] * 2200 + [(0, 0.1)] * 2200
    parts = scipy.optimize.linprog(np.ones(4400), A_eq=np.c_[A, -A], b_eq=b, bounds=limits).x
    exact = parts[:2200] - parts[2200:]
    assert sol.success and sol.steps == 2000
    np.testing.assert_allclose(sol.x, exact, atol=1e-6)
    assert np.array_equal(sol.x == 0, exact == 0)


@pytest.mark.long
def test_games_under_jit_and_vmap(monkeypatch):
    monkeypatch.setattr(system, "DENSE_UP_TO", 0)
    monkeypatch.setattr(working, "capacity", lambda *_: 300)
    monkeypatch.setattr(working, "MORE", 0)
    n, even = 200, np.full(200, 1 / 200)
    payoffs = np.random.default_rng(0).standard_normal((2, n, n))
    play = lambda A: js.solve(
        lambda x, y: x @ A @ y, even, even, Simplex(), Simplex(), max_steps=1140
    )
    sol = jax.jit(jax.vmap(play))(payoffs)
    assert sol.success.all() and (sol.steps == 1120).all()
    for A, x in zip(payoffs, sol.x, strict=True):
        weights = scipy.optimize.linprog(-np.ones(n), A.T + 5, np.ones(n)).x
        np.testing.assert_allclose(x, weights / weights.sum(), atol=1e-7)


def test_a_small_lasso_whose_features_are_nearly_equal():
    rng = np.random.default_rng(0)
    A = correlated(rng, 80, 300, 0.999)
    b = A @ (rng.normal(size=300) * (rng.random(300) < 0.03)) + 0.01 * rng.normal(size=80)
    weight = 1e-5 * np.abs(b @ A).max()
    sol = js.solve(lasso, np.zeros(300), None, args=(A, b, weight), max_steps=940)
    w = cp.Variable(300)
    model = cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b) / 2 + weight * cp.norm1(w)))
    model.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13)
    assert sol.success
    np.testing.assert_allclose(sol.x, w.value, atol=1e-5)


def test_the_slopes_and_bounds_of_terms_are_found_inside_products_and_boxes():
    like = {"a": jnp.zeros(1), "b": jnp.zeros(1), "c": jnp.zeros(1)}
    space = js.sets.as_set({"a": L1(2.0), "b": L1(3.0) & Box(-1, 4), "c": None}, like)
    found = [
        np.concatenate(jax.tree.leaves(v)) for v in (slopes(space, like), *bounds(space, like))
    ]
    np.testing.assert_array_equal(found, [[2, 3, 0], [-np.inf, -1, -np.inf], [np.inf, 4, np.inf]])

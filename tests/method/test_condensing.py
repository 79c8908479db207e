"""Newton steps for a small player whose opponent is large, and for curved sets."""

from types import SimpleNamespace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from scipy.special import softmax

import jaxsaddle as js
from benchmarks.families import correlated
from jaxsaddle.core.problem import Point
from jaxsaddle.functions import units
from jaxsaddle.functions.inputs import pose
from jaxsaddle.method.newton import condensing, system, working
from jaxsaddle.method.newton.scaled import Scaled
from jaxsaddle.sets import L1, Free, NonNegative, PSDCone, SecondOrderCone, Simplex

pytestmark = pytest.mark.usefixtures("without_leaps")


def least(objective, constraints=()):
    model = cp.Problem(cp.Minimize(objective), constraints)
    return model.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)


@pytest.mark.long
def test_least_deviations_from_monomials_under_vmap(monkeypatch):
    monkeypatch.setattr(system, "DENSE_UP_TO", 0)
    monkeypatch.setattr(working, "capacity", lambda *_: 16)  # No working set fits in that.
    t = np.linspace(0, 1, 150)
    A, targets = np.vander(t, 9), np.stack([np.sqrt(t), np.abs(t - 0.3)])
    fit = lambda b: js.minimize(lambda w: jnp.abs(A @ w - b).sum(), np.zeros(9), max_steps=1300)
    sol = jax.vmap(fit)(targets)
    assert sol.success.all()
    for b, value in zip(targets, sol.value, strict=True):
        dual = scipy.optimize.linprog(
            b, A_eq=np.linalg.qr(A)[0].T, b_eq=np.zeros(9), bounds=(-1, 1)
        )
        np.testing.assert_allclose(value, -dual.fun, rtol=1e-6)


@pytest.mark.long
def test_transport_between_histograms_whose_tails_fall_to_1e_56(monkeypatch):
    """On a line the cheapest plan matches the quantiles."""
    monkeypatch.setattr(system, "DENSE_UP_TO", 0)
    monkeypatch.setattr(working, "capacity", lambda *_: 32)
    t = np.linspace(0, 1, 16)
    a, b = (softmax(-(((t - m) / width) ** 2) / 2) for m, width in [(0.2, 0.05), (0.7, 0.075)])
    sol = js.minimize(
        lambda P: jnp.sum((t[:, None] - t) ** 2 * P),
        np.full((16, 16), 1 / 256),
        X=NonNegative(),
        eq=lambda P: (P.sum(1) - a, P.sum(0) - b),
        max_steps=1820,
    )
    A, B = a.cumsum()[:, None], b.cumsum()
    overlap = np.minimum(A, B) - np.maximum(A - a[:, None], B - b)
    assert sol.success
    np.testing.assert_allclose(sol.x, np.maximum(overlap, 0), atol=1e-9)


def test_condensed_equations_are_solved_exactly_whatever_the_large_players_sets():
    rng, shapes = np.random.default_rng(0), [(2, 4), (2, 3), (5,), (2, 2)]
    Y, y = (Simplex(), SecondOrderCone(), L1(0.3), PSDCone()), tuple(map(np.ones, shapes))
    A, curvature = rng.normal(size=(23, 3)), np.r_[rng.random(8), np.zeros(15)]

    def L(x, y):
        v = ravel_pytree(y)[0]
        return x.sum() ** 2 + v @ A @ x - curvature @ v**2

    problem, ones = pose(L, np.ones(3), y, js.sets.Ball(), Y, ())

    @jax.jit
    def solve(v, r, diagonal):
        scaled, t, mu = Scaled(problem, ones, jnp.array(1.0)), jnp.ones(26), jnp.array(0.1)
        p, D = jax.linearize(lambda v: scaled.project(v, t, mu), v)
        H, kept = jax.linearize(scaled.field, p)[1], condensing.kept(scaled, p, Point(3, 23))
        equations, at = system.System.of(H, diagonal, t, D, v), SimpleNamespace(p=p, n=v - p, mu=mu)
        found, products = condensing.solver(scaled, at, equations, kept)(r)
        return equations.J(found), products

    v, r = rng.normal(size=(2, 26))
    image, products = solve(v, r, np.r_[rng.random(11), np.full(15, 0.01)])
    np.testing.assert_allclose(image, r, atol=1e-9)
    assert products == 4  # Those of one solve, with no refinement.


def test_dense_equations_are_factored_whole_only_where_condensing_fails(monkeypatch):
    """A fit by least deviations. A second term may tie its multipliers to their neighbours."""
    whole, factored = [], system.factored

    def counted(*arguments):
        jax.debug.callback(lambda: whole.append(1))
        return factored(*arguments)

    monkeypatch.setattr(system, "factored", counted)
    t, y = np.linspace(0, 1, 520), cp.Variable(520)
    A, b = np.vander(t, 9), np.sqrt(t)
    L = lambda w, y, tie: y @ (A @ w - b) - tie * jnp.sum(jnp.diff(y) ** 2)
    for tie in 0.0, 0.1:
        sol = js.solve(L, np.zeros(9), np.zeros(520), Y=js.sets.Box(-1, 1), args=tie)
        rows = [np.linalg.qr(A)[0].T @ y == 0, cp.abs(y) <= 1]
        dual = least(1e3 * (b @ y + tie * cp.sum_squares(cp.diff(y))), rows) / 1e3
        assert sol.success and sol.steps == 1380  # The first try.
        np.testing.assert_allclose(sol.value, -dual, rtol=1e-6)
        assert bool(whole) == (tie > 0)


def test_a_group_lasso_whose_features_are_nearly_equal():
    rng = np.random.default_rng(0)
    A = correlated(rng, 60, 240, 0.998)
    b = A[:, 40:46].sum(1) - A[:, 150:156].sum(1) + 0.1 * rng.normal(size=60)
    f = lambda W: jnp.sum((A @ W.ravel() - b) ** 2) / 2 + 0.02 * jnp.linalg.norm(W, axis=1).sum()
    sol, W = js.minimize(f, np.zeros((40, 6)), max_steps=820), cp.Variable((40, 6))
    fit = cp.sum_squares(A @ cp.vec(W, "C") - b) / 2
    assert sol.success
    np.testing.assert_allclose(sol.value, least(fit + 0.02 * cp.norm(W, axis=1).sum()), rtol=1e-7)
    assert np.array_equal(sol.x.any(1), np.linalg.norm(W.value, axis=1) > 1e-5)


@pytest.mark.long
def test_the_least_ellipsoid_around_points_from_a_start_that_looks_warm():
    points = correlated(np.random.default_rng(0), 30, 3, 0.99) + 4
    sol = js.minimize(
        lambda z: -jnp.linalg.slogdet(z[0])[1],
        (np.eye(3) / 10, np.zeros(3)),
        ineq=lambda z: jnp.linalg.norm(points @ z[0] + z[1], axis=1) - 1,
        X=(PSDCone(), None),
        max_steps=2000,
    )
    M, b = cp.Variable((3, 3), PSD=True), cp.Variable((1, 3))
    assert sol.success
    exact = least(-cp.log_det(M), [cp.norm(points @ M + np.ones((30, 1)) @ b, axis=1) <= 1])
    np.testing.assert_allclose(sol.value, exact, atol=1e-6)


def test_the_stillest_entry_of_a_matrix_does_not_set_its_step():
    """The quickest averaging on a ring. Half the entries of the dual matrix never move."""
    n = 24
    edges = np.eye(n) - np.roll(np.eye(n), 1, 1)
    rate = lambda w: jnp.linalg.norm(jnp.eye(n) - edges.T @ (w[:, None] * edges) - 1 / n, 2)
    sol, gap = js.minimize(rate, np.zeros(n), max_steps=1000), 2 - 2 * np.cos(2 * np.pi / n)
    assert sol.success
    np.testing.assert_allclose(sol.value, (4 - gap) / (4 + gap), rtol=1e-7)


def test_a_row_of_mere_rounding_keeps_a_unit_that_fits_its_simplex():
    ones, terms = Point((), jnp.ones(3)), Point((), jnp.array([1.0, 1.0, 1e-30]))
    found = units.sweep(Point(Free(), Simplex(2.0)), ones, terms, terms, jnp.array(1.0))
    np.testing.assert_allclose(found.y, [1, 1, 2 * units.WIDEST])

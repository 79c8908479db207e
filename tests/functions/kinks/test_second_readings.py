"""Solves of problems whose kinks only a second reading finds."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from tests.functions.kinks.test_reading import cvar, queue
from tests.functions.kinks.test_solving import QUICK, A, b

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
TARGET = np.array([0.4, -1.5, 6.0, -0.9, 3.2])


def berhu(x, _, corner):
    penalty = jnp.where(jnp.abs(x) < corner, jnp.abs(x), (x**2 / corner + corner) / 2)
    return jnp.sum((x - TARGET.astype(x.dtype)) ** 2 / 2 + penalty)


def test_a_piecewise_penalty_has_exact_zeros_and_derivatives_by_its_knots():
    fit = lambda corner: js.solve(berhu, np.zeros(5), None, args=corner, tol=1e-10, **QUICK).x
    corners = np.array([[1.0], [3.0]])
    x, slopes = jax.jit(jax.vmap(lambda c: jax.jvp(fit, (c[0],), (1.0,))))(corners)
    far = np.abs(TARGET) > corners + 1
    soft = np.sign(TARGET) * np.maximum(np.abs(TARGET) - 1, 0)
    np.testing.assert_allclose(x, np.where(far, TARGET * corners / (corners + 1), soft), atol=1e-8)
    np.testing.assert_allclose(slopes, far * TARGET / (corners + 1) ** 2, atol=1e-7)
    assert not x[:, [0, 3]].any()


@pytest.mark.long
def test_a_maximiser_with_a_table_of_utilities_in_float32():
    """Each y stops at the knot where the slope of the table passes its price."""
    knots, prices = np.float32([0, 1, 3, 4]), np.float32([3.5, 2.5, 1.5, 0.25])
    L = lambda _, y: jnp.interp(y, knots, np.float32([0, 3, 7, 8])).sum() - prices @ y
    sol = js.solve(L, None, np.full(4, 0.5, np.float32), Y=js.sets.Box(0, 4), **QUICK)
    assert sol.success and sol.y.dtype == np.float32
    np.testing.assert_allclose(sol.y, knots, atol=1e-3)


@pytest.mark.long
def test_reverse_derivatives_by_the_knots_and_values_of_a_table():
    def fit(knots, values):
        L = lambda x, _: jnp.sum(jnp.interp(x, knots, values) + (x - np.array([2, 4.5])) ** 2 / 2)
        return js.solve(L, np.ones(2) / 2, None, js.sets.Box(0, 4), tol=1e-10, **QUICK).x

    table = np.array([0.0, 1, 4]), np.array([0.0, 0, 6])
    np.testing.assert_allclose(fit(*table), [1, 2.5], atol=1e-8)
    by_knots, by_values = jax.jacrev(fit, (0, 1))(*table)
    np.testing.assert_allclose(by_knots, [[0, 1, 0], [0, -2 / 3, 2 / 3]], atol=1e-6)
    np.testing.assert_allclose(by_values, [[0, 0, 0], [0, 1 / 3, -1 / 3]], atol=1e-6)


def shrinkage(x, _, Q):
    groups = x.reshape(2, 2)
    size = jnp.sqrt(jnp.einsum("gi,ij,gj->g", groups, Q, groups))
    return jnp.sum((x - np.array([0.3, -0.2, 3, 4])) ** 2) / 2 + size.sum()


@pytest.mark.long
def test_roots_of_quadratic_forms_may_be_zero_and_singular():
    solve = jax.jit(lambda Q: js.solve(shrinkage, np.ones(4), None, args=Q, **QUICK))
    for factor in np.array([[2, 1], [0.5, -1]]), np.diag([0, 2.0]), np.array([[0.7, 0.9]]):
        x = cp.Variable(4)
        distance = cp.sum_squares(x - [0.3, -0.2, 3, 4]) / 2
        sizes = cp.norm(factor @ x[:2]) + cp.norm(factor @ x[2:])
        exact = cp.Problem(cp.Minimize(distance + sizes)).solve("CLARABEL")
        sol = solve(factor.T @ factor)
        assert sol.success and sol.value == pytest.approx(exact, rel=1e-6)
        np.testing.assert_allclose(sol.x, x.value, atol=1e-4)
    assert "the data do not" in js.explain(shrinkage, np.ones(4), args=np.diag([1.0, -1.0]))


@pytest.mark.long
def test_derivatives_by_the_matrix_of_a_quadratic_form():
    fit = lambda s: js.solve(shrinkage, np.ones(4), None, args=s**2 * jnp.eye(2), **QUICK).x
    np.testing.assert_allclose(jax.jacrev(fit)(2.0), [0, 0, -0.6, -0.8], atol=1e-6)


@pytest.mark.long
def test_derivatives_that_turn_a_singular_form_or_raise_its_rank():
    """Q = ffᵀ + εI with a unit f. The root is zero for the first point, and not for the second."""

    def fit(angle, ridge, point):
        f = jnp.array([jnp.cos(angle), jnp.sin(angle)])
        Q = jnp.outer(f, f) + ridge * np.eye(2)
        L = lambda x, _: jnp.sum((x - point) ** 2) / 2 + jnp.sqrt(x @ Q @ x)
        return js.solve(L, np.ones(2), None, tol=1e-10, **QUICK).x

    slopes = jax.jit(jax.jacrev(fit, (0, 1)))
    f, normal = np.array([0.6, 0.8]), np.array([-0.8, 0.6])
    by_angle, _ = slopes(np.arccos(0.6), 0.0, 0.5 * f + 2 * normal)
    np.testing.assert_allclose(by_angle, -0.5 * normal - 2 * f, atol=1e-6)
    by_angle, by_ridge = slopes(np.arccos(0.6), 0.0, 3 * f + 4 * normal)
    np.testing.assert_allclose([by_angle, by_ridge], [-normal, 1.5 * f - 2 * normal], atol=1e-6)


FACTORS = np.random.default_rng(0).normal(size=(5, 30))
RETURNS = np.random.default_rng(1).normal(size=30) / 10


def portfolio(**options):
    risk = lambda w: jnp.sqrt(w @ (FACTORS.T @ FACTORS) @ w) - RETURNS @ w
    return js.minimize(risk, np.ones(30) / 30, X=js.sets.Simplex(), **options, **QUICK)


def test_a_portfolio_without_risk():
    sol, w = portfolio(), cp.Variable(30, nonneg=True)
    exact = cp.Problem(cp.Minimize(cp.norm(FACTORS @ w) - RETURNS @ w), [w.sum() == 1])
    assert sol.success and sol.value == pytest.approx(exact.solve("CLARABEL"), abs=1e-6)
    assert np.abs(FACTORS @ sol.x).max() < 1e-6


@pytest.mark.long
def test_the_noise_of_a_root_that_is_kept_is_no_proof_of_nonconvexity():
    assert portfolio(kinks="keep", max_steps=20_000).status == js.Status.stalled


@pytest.mark.long
def test_a_cvar_that_is_spelled_with_a_quantile():
    losses, w = A[:20] + b[:20, None], cp.Variable(6, nonneg=True)
    L = lambda w, _: cvar(losses @ w, 0.75)
    sol = js.solve(L, np.ones(6) / 6, None, js.sets.Simplex(), **QUICK)
    exact = cp.Problem(cp.Minimize(cp.sum_largest(losses @ w, 5) / 5), [w.sum() == 1])
    assert sol.success and sol.value == pytest.approx(exact.solve("CLARABEL"), rel=1e-6)


@pytest.mark.long
def test_a_number_that_is_made_of_ranks_for_some_data_only():
    """With offsets that differ it is no function of the sorted entries."""
    L = lambda x, _, offsets: (
        jnp.abs(x + offsets - jnp.median(x)).sum() + (x - TARGET) @ (x - TARGET)
    )
    assert "Rewritten" in js.explain(L, np.zeros(5), args=np.zeros(5))
    assert "Rewritten" not in js.explain(L, np.zeros(5), args=TARGET)
    sol = js.solve(L, TARGET, None, args=TARGET, max_steps=2000, **QUICK)
    exact = TARGET - np.array([1, -1, 1, -1, 1]) / 2 + np.eye(5)[0] / 2
    assert sol.success
    np.testing.assert_allclose(sol.x, exact, atol=1e-6)


@pytest.mark.long
def test_the_nuclear_norm_of_a_complex_matrix_and_a_p_norm_from_zero():
    target = A[:3, :4] + 1j * A[3:6, :4]
    distance = lambda z: jnp.sum(jnp.abs(z - target) ** 2) / 2
    sol = js.minimize(lambda z: distance(z) + 2 * jnp.linalg.norm(z, "nuc"), 0 * target, **QUICK)
    u, values, v = np.linalg.svd(target, full_matrices=False)
    assert sol.success and values[0] > 2 > values[-1]
    np.testing.assert_allclose(sol.x, u * np.maximum(values - 2, 0) @ v, atol=1e-6)
    sol = js.minimize(lambda x: b @ x, 0 * b, lambda x: jnp.linalg.norm(x, 1.2) - 1)
    assert sol.success and sol.value == pytest.approx(-np.linalg.norm(b, 6))


@pytest.mark.long
def test_a_long_queue():
    arrivals = np.random.default_rng(0).uniform(0, 3, 200)
    L = lambda u, _: jax.lax.scan(queue, 0.5, arrivals - u)[1].sum() + 3 * u @ u
    u, length = cp.Variable(200), cp.Variable(201, nonneg=True)
    rules = [length[0] == 0.5, length[1:] >= length[:-1] + arrivals - u - 1]
    exact = cp.Problem(cp.Minimize(length[:-1].sum() + 3 * cp.sum_squares(u)), rules)
    sol = js.solve(L, np.zeros(200), None)
    assert sol.success and sol.value == pytest.approx(exact.solve("CLARABEL"), rel=1e-6)

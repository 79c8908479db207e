"""Huge or infinite numbers that stand for "no limit" or "forbidden", beside ordinary ones."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxsaddle as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
N, rng = 8, np.random.default_rng(0)
A, B, G = rng.normal(size=(14, N)), 3 * rng.normal(size=14), rng.normal(size=(N, N))
LIMITS, REAL = rng.uniform(0.05, 0.3, N), np.arange(N) % 2 == 0
BIG = 1e9, 1e15, 1e20, 1e30
X = cp.Variable(N)
LOSS = cp.sum_squares(A @ X - B) / 2


@pytest.fixture
def float32():
    """Its range and digits are the first to run out."""
    with jax.enable_x64(False):
        yield


def loss(x, *_):
    return jnp.sum((A @ x - B) ** 2) / 2


def best(objective, *constraints):
    cp.Problem(cp.Minimize(objective), list(constraints)).solve("CLARABEL")
    return X.value


def limits(M):
    return jnp.where(REAL, LIMITS, M)


def check(sol, exact, M):
    assert sol.success and sol.steps <= 400, M
    np.testing.assert_allclose(sol.x, exact, atol=2e-3, err_msg=str(M))


def test_rows_without_a_limit_leave_the_others_as_they_are(float32):
    exact = best(LOSS, G[REAL] @ X <= LIMITS[REAL])
    solve = jax.jit(lambda u: js.minimize(loss, jnp.zeros(N), lambda x, u: G @ x - u, args=(u,)))
    for M in *BIG, np.finfo("float32").max, np.inf:
        sol = solve(limits(M))
        check(sol, exact, M)
        assert not sol.multipliers.ineq[~REAL].any() and sol.max_violation < 1e-4


def test_so_they_do_in_a_lagrangian_written_by_hand(float32):
    exact, L = best(LOSS, X[REAL] <= LIMITS[REAL]), lambda x, y, u: loss(x) + y @ (x - u)
    for M in BIG:
        for start in jnp.zeros(N), jnp.ones(N):
            check(js.solve(L, start, start, None, js.sets.NonNegative(), (limits(M),)), exact, M)


def test_a_masked_maximum(float32):
    exact = best(LOSS + 5 * cp.max(G[REAL] @ X - LIMITS[REAL]))
    f = lambda x, u: loss(x) + 5 * jnp.max(G @ x - u)
    solve = jax.jit(lambda u: js.minimize(f, jnp.zeros(N), args=(u,)))
    for M in *BIG, np.finfo("float32").max:
        check(solve(limits(M)), exact, M)


def test_weights_that_hold_their_coordinates_at_zero():
    exact = best(LOSS + LIMITS[REAL] @ cp.abs(X[REAL]), X[~REAL] == 0)
    f = lambda x, weights: loss(x) + weights @ jnp.abs(x)
    for M in *BIG, 1e100:
        check(js.minimize(f, jnp.zeros(N), args=(limits(M),)), exact, M)


def test_an_assignment_with_forbidden_pairs(float32):
    draw, k = np.random.default_rng(1), 12
    costs, allowed = draw.random((k, k)), (draw.random((k, k)) < 0.4) | np.eye(k, dtype=bool)
    exact = np.eye(k)[linear_sum_assignment(np.where(allowed, costs, np.inf))[1]]
    f, eq = lambda P, C: jnp.sum(P * C), lambda P, _: (P.sum(0) - 1, P.sum(1) - 1)
    for M in BIG:
        args = (jnp.where(allowed, costs, M),)
        sol = js.minimize(f, jnp.full((k, k), 1 / k), None, eq, js.sets.NonNegative(), args)
        check(sol, exact, M)


def test_a_huge_limit_that_does_bind_is_reached():
    f, ineq = lambda x, _: -x.sum(), lambda x, u: x - u
    for M in 1e6, 1e12, 1e15:
        sol = js.minimize(f, jnp.zeros(N), ineq, args=(limits(M),))
        assert sol.success, M
        np.testing.assert_allclose(sol.x, limits(M), rtol=1e-5)


def test_infinite_limits_have_no_derivative_and_keep_the_cone_form():
    target, upper = np.linspace(-2, 2, N), limits(np.inf)
    f, ineq = lambda x, _: jnp.sum((x - target) ** 2), lambda x, u: jnp.abs(x) - u
    size = lambda u: jnp.sum(js.minimize(f, jnp.zeros(N), ineq, args=(u,)).x ** 2)
    np.testing.assert_allclose(jax.grad(size)(upper), np.where(REAL, 2 * LIMITS, 0), atol=1e-6)
    space = js.sets.Constraints(ineq, args=(upper,))
    assert "cone form" in str(js.explain(f, jnp.zeros(N), None, space))


def test_a_function_that_comes_back_from_minus_infinity_is_not_left_out():
    sol = js.minimize(lambda x: (x - 3) ** 2, 0.0, lambda x: jnp.where(x < 1, -jnp.inf, x - 2))
    assert sol.status == js.Status.nonfinite and sol.max_violation > 0.9


def test_a_run_with_infinite_limits_loads_into_one_with_blank_data(tmp_path):
    def begin(upper):
        space = js.sets.Constraints(lambda x, u: x - u, args=(upper,))
        return js.init(loss, jnp.zeros(N), None, space)

    js.save(tmp_path / "run", js.step(begin(limits(np.inf)), 20))
    sol = js.step(js.load(tmp_path / "run", begin(jnp.zeros(N))), 400).solution
    check(sol, best(LOSS, X[REAL] <= LIMITS[REAL]), np.inf)

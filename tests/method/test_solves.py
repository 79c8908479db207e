"""Whole solves by the published method."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxsaddle as js
from benchmarks import table1
from examples import decomposition

pytestmark = pytest.mark.filterwarnings("ignore:.*:jaxsaddle.ConvergenceWarning")
rng = np.random.default_rng(0)
A, b = rng.normal(size=(12, 6)), rng.normal(size=12)


def optimum(objective):
    u = cp.Variable(6)
    return cp.Problem(cp.Minimize(objective(u))).solve("CLARABEL"), u.value


def test_one_step_on_xy_then_many_and_a_useless_alpha():
    solve = lambda alpha, weight=0.0, **options: js.solve(
        bilinear, 1, 1, args=(weight,), solver=js.Classic(js.GradientStep(alpha)), **options
    )
    first, last = solve(0.5, max_steps=1), solve(0.5)
    np.testing.assert_allclose([first.x, first.y], [0.4, 1.2])
    assert last.success and abs(last.x) + abs(last.y) < 1e-8
    assert solve(100.0, weight=1.0).status == js.Status.stalled


def bilinear(x, y, weight):
    return x * y + weight * x**2


def lasso(x, y, scale):
    return scale * (y @ (A @ x - b) - y @ y / 2)


@pytest.mark.parametrize("perturbation", [js.GradientStep(), js.Proximal()])
def test_a_found_step_serves_any_scale_of_a_problem_with_a_term(perturbation):
    _, expected = optimum(lambda u: cp.sum_squares(A @ u - b) / 2 + 2 * cp.norm1(u))
    for scale in (1.0, 1e-9, 1e9):
        X, solver = js.sets.L1(2 * scale), js.Classic(perturbation)
        sol = js.solve(lasso, np.zeros(6), np.zeros(12), X, args=(scale,), solver=solver)
        assert sol.success
        np.testing.assert_allclose(sol.x, expected, atol=1e-6)


def test_gap_maximization_solves_a_batch_of_games_in_float32():
    games = rng.normal(size=(3, 4, 4)).astype("float32")
    start, simplex = np.zeros(4, "float32"), js.sets.Simplex()
    options = dict(solver=js.Classic(js.GapMaximization(), stop="gap"), tol=1e-3)
    play = lambda G: js.solve(lambda x, y: y @ G @ x, start, start, simplex, simplex, **options)
    sol = jax.jit(jax.vmap(play))(games)
    assert sol.success.all() and sol.x.dtype == "float32"
    for G, value in zip(games, sol.value, strict=True):
        bounds = [(0, None)] * 4 + [(None, None)]
        exact = linprog(
            np.eye(5)[4], np.c_[G, -np.ones(4)], np.zeros(4), [[1] * 4 + [0]], 1, bounds
        )
        assert float(value) == pytest.approx(exact.fun, rel=1e-3)


def test_a_lasso_written_with_abs():
    value, _ = optimum(lambda u: cp.sum_squares(A @ u - b) / 2 + 2 * cp.norm1(u))
    L = lambda x, y: lasso(x, y, 1) + 2 * jnp.abs(x).sum()
    sol = js.solve(L, np.zeros(6), np.zeros(12), solver=js.Classic(js.Proximal()), max_steps=10_000)
    assert float(sol.value) == pytest.approx(value, rel=1e-3)


def test_a_hinge_loss_written_with_maximum_and_the_published_stop():
    signs = np.sign(b)
    value, _ = optimum(lambda u: cp.sum(cp.pos(1 - cp.multiply(signs, A @ u))) + cp.sum_squares(u))
    L = lambda x, _: jnp.maximum(1 - signs * (A @ x), 0).sum() + x @ x
    sol = js.solve(L, np.zeros(6), (), solver=js.Classic(js.Proximal(), stop="gap"), tol=1e-4)
    assert sol.success and float(sol.value) == pytest.approx(value, rel=1e-3)


def test_a_quadratic_program_with_a_ranged_row_unscaled_and_scaled():
    qp = js.QuadraticProgram(np.eye(2), [-3, -3], [[1, 1], [1, -1]], [-1, 1], [2, np.inf])
    for scaling in (None, "magnitude"):
        sol = qp.solve(solver=js.Classic(js.GradientStep(0.5), scaling=scaling))
        assert sol.success
        np.testing.assert_allclose(np.r_[sol.x, sol.y], [1.5, 0.5, -2, 0.5], atol=1e-6)


def test_table_1_for_sctap3(data):
    methods = table1.MAGNITUDE, table1.SAME_STEPS
    paper, scaled, default = table1.measure(data, "sctap3", methods)
    assert scaled.stopped and scaled.iterations < 2 * paper.iterations and scaled.error < 1e-3
    assert default.iterations <= paper.iterations and default.error <= paper.error


def test_the_decomposition_example_agrees_with_one_big_program():
    sol, plants = decomposition.main(), decomposition.plants
    x = cp.Variable(sol.x.shape)
    running = plants["fuel"] @ x + plants["wear"] @ x**2 / 2
    cost = cp.sum(running) + cp.sum(plants["ramping"] @ cp.diff(x, axis=1) ** 2) / 2
    whole = cp.Problem(cp.Minimize(cost), [x >= 0, x <= 1, cp.sum(x, 0) == decomposition.demand])
    assert sol.success and float(sol.value) == pytest.approx(whole.solve("CLARABEL"), rel=1e-7)

"""Solves whose sets are met by multipliers."""

import warnings

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxsaddle as js
from jaxsaddle.core.problem import Point
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import constrained, units
from jaxsaddle.functions.rewrite.split import Split
from jaxsaddle.sets import (
    L1,
    Affine,
    Ball,
    Box,
    Constraints,
    HalfSpace,
    NonNegative,
    Polyhedron,
    Simplex,
)

TARGET, PLAIN = np.array([2.0, 2.0, -1.0]), np.array([1.0, 0.6, 0.2])


def L(x, y):
    return jnp.sum((x - TARGET) ** 2) + y[0] * x[0] - jnp.sum((y - 1) ** 2)


def problem(p):
    """x ≥ 0 with x[0] = p[1] in a ball of radius p[0], and y in the orthant with Σy ≤ p[2]."""
    X = Ball(p[0]) & NonNegative() & Constraints(eq=lambda x, level: x[0] - level, args=p[1])
    Y = NonNegative() & Constraints(ineq={"sum": lambda y: y.sum() - p[2]})
    return L, np.zeros(3), np.zeros(2), X, Y


def closed_form(p):
    x = jnp.stack([p[1], jnp.sqrt(p[0] ** 2 - p[1] ** 2), 0])
    y = jnp.stack([p[2], 0])
    return jnp.hstack([L(x, y), x, y, x[0] + 2 - 2 * p[2]])


@pytest.mark.long
def test_both_players_under_jit_vmap_and_jvp():
    def outputs(p):
        sol = js.solve(*problem(p))
        return jnp.hstack([sol.value, sol.x, sol.y, sol.multipliers.ineq["sum"]]), sol

    batch = np.array([PLAIN, [1, 1.1, 0.2], [1, 0.6, -1], [1, -1, -1]])
    way = np.array([0.3, -1, 2])
    _, slopes, sols = jax.jit(jax.vmap(lambda p: jax.jvp(outputs, (p,), (way,), has_aux=True)))(
        batch
    )
    assert sols.status.tolist() == [js.Status.converged] + [js.Status.infeasible] * 3
    assert np.transpose(sols.empty).tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]
    np.testing.assert_allclose(slopes[0], jax.jvp(closed_form, (PLAIN,), (way,))[1], atol=1e-5)
    assert np.isnan(slopes[1:]).all()
    assert sols.max_violation[0] < 1e-7 and sols.max_violation[2] == pytest.approx(1)


@pytest.mark.long
def test_a_warm_start_and_a_run_in_pieces():
    cold = js.solve(*problem(jnp.array(PLAIN)))
    assert cold.value == pytest.approx(float(closed_form(PLAIN)[0]), abs=1e-6)
    sets = problem(jnp.array(PLAIN))[3:]
    warm = js.solve(L, cold.x, cold.y, *sets, tol=1e-6, multipliers=cold.multipliers)
    assert warm.success and warm.steps == 0
    run = js.init(*problem(jnp.array(PLAIN)))
    run = js.step(js.step(run, 40), 10_000)
    assert eqx.tree_equal(run.solution.x, cold.x)
    with pytest.raises(ValueError, match="`multipliers` must be those of a solution"):
        js.solve(L, cold.x, cold.y, *sets, multipliers=cold.multipliers.x)


@pytest.mark.long
def test_the_message_says_whose_set_is_empty():
    with pytest.warns(js.ConvergenceWarning, match="infeasible: Y is empty"):
        sol = js.solve(*problem(jnp.array([1, 0.6, -1])))
    assert sol.ray.y.ineq["sum"] == 1 and sol.ray.x.eq == 0


@pytest.mark.parametrize("level", [1.0, 0.9999])
def test_sets_that_barely_meet_are_not_called_empty(level):
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        sol = js.solve(*problem(jnp.array([1, level, 0.2])), max_steps=10_000)
    assert sol.status != js.Status.infeasible
    np.testing.assert_allclose(sol.x, [1, 0, 0], atol=0.02)


def test_a_merged_set_takes_no_multipliers_and_may_be_empty():
    solve = lambda cap: js.solve(L, np.zeros(3), np.zeros(2), Simplex() & Box(0, cap))
    sol = solve(0.4)
    assert sol.success and not jax.tree.leaves(sol.multipliers) and sol.max_violation == 0
    np.testing.assert_allclose(sol.x, [0.4, 0.4, 0.2], atol=1e-8)
    with pytest.warns(js.ConvergenceWarning, match="infeasible: X is empty"):
        sol = solve(0.3)
    assert sol.steps == 0 and sol.max_violation == np.inf and sol.x.tolist() == [0, 0, 0]


@pytest.mark.long
def test_terms_rows_and_blocks_together():
    a, b = np.array([3.0, -2, 0.3, 1]), np.array([1.0, 0.8])
    blocks = {"w": L1(0.5) & Ball(1.5) & HalfSpace(1, 0.1), "p": Simplex()}
    X = blocks & Constraints(ineq=lambda x: x["p"][0] + x["w"][0] - 1.2)
    f = lambda x, _: jnp.sum((x["w"] - a) ** 2) + jnp.sum((x["p"] - b) ** 2)
    sol = js.solve(f, {"w": np.zeros(4), "p": np.zeros(2)}, None, X)

    w, p = cp.Variable(4), cp.Variable(2, nonneg=True)
    limits = [p[0] + w[0] <= 1.2, cp.norm(w) <= 1.5, cp.sum(w) <= 0.1, cp.sum(p) == 1]
    objective = cp.sum_squares(w - a) + cp.sum_squares(p - b) + 0.5 * cp.norm1(w)
    value = cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")
    assert sol.success and sol.value == pytest.approx(value, abs=1e-6)
    assert sol.multipliers.ineq == pytest.approx(limits[0].dual_value, abs=1e-4)


@pytest.mark.long
def test_thousands_of_variables():
    """Isotonic regression with bounds, and a projection on sums of neighbours."""
    n, rng = 2000, np.random.default_rng(0)
    data = np.linspace(-1, 2, n) + 0.003 * rng.normal(size=n)
    rises = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    pairs = scipy.sparse.kron(scipy.sparse.eye_array(n // 2), np.ones((1, 2)))
    X = Polyhedron(rises, 0, lower=0), Affine(pairs, 1)
    f = lambda x, _: jnp.sum((x[0] - data) ** 2 + (x[1] - data) ** 2)
    sol = js.solve(f, (np.zeros(n), np.zeros(n)), None, X, tol=1e-7)
    assert sol.success
    np.testing.assert_allclose(
        sol.x[0], scipy.optimize.isotonic_regression(data).x.clip(0), atol=1e-5
    )
    np.testing.assert_allclose(sol.x[1], data - pairs.T @ (pairs @ data - 1) / 2, atol=1e-5)


def test_the_units_of_multipliers_follow_those_of_the_problem():
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(4, 5)) * (rng.uniform(size=(4, 5)) < 0.6), rng.normal(size=5)

    def units(objective, rows, columns):
        X = Constraints(ineq=lambda x: rows * (A @ (columns * x) + np.array([1, 0, -1, 2])))
        f = lambda x, _: objective * jnp.sum((columns * x - c) ** 2)
        lifted, _ = Split.lift(*pose(f, np.zeros(5), None, X, None, ()), None)
        return lifted.function.units.x[0].ineq * rows / objective

    odd = np.array(1e7), 10 ** rng.uniform(-6, 6, 4), 10 ** rng.uniform(-6, 6, 5)
    np.testing.assert_allclose(units(*odd), units(np.array(1.0), np.ones(4), np.ones(5)))


def test_sides_that_are_rounding_noise_give_the_units_of_zeros():
    """Here all of the equations' values are noise, which only the inequality's violation shows."""

    @jax.jit
    def found(side):
        def constraints(z):
            return Point((constrained.Constraints(5 - z.x[2:], z.x[:1] - z.x[1:2] - side),), ())

        start = Point(jnp.zeros(3), None)
        spaces = Point(*(js.sets.as_set(None, v) for v in start))
        return jax.tree.leaves(units.find_units(lambda z: z.x.sum(), constraints, spaces, start))

    np.testing.assert_allclose(np.hstack(found(1e-17)), np.hstack(found(0.0)), rtol=1e-9)

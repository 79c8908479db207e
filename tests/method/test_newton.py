"""Newton steps finish what first-order steps cannot, alike under `jit` and `vmap`."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxsaddle as js
from jaxsaddle._backend.compiler import jit
from jaxsaddle.core import loop
from jaxsaddle.core.problem import Point
from jaxsaddle.method.newton import system, working
from jaxsaddle.method.newton.scaled import Scaled

pytestmark = pytest.mark.usefixtures("without_leaps")

POSITIVE = js.sets.NonNegative()


def peaks(count, width, seed=3):
    """Overlapping peaks, and a noisy sum of some of them."""
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, 80)
    A = np.exp(-(((places[:, None] - np.linspace(0, 1, count)) / width) ** 2))
    return A, A @ (rng.random(count) * (rng.random(count) < 0.4)) + 0.01 * rng.normal(size=80)


def fit(A, b, **options):
    L = lambda x, y: jnp.sum((A @ x - b) ** 2)
    return js.solve(L, np.zeros(A.shape[1]), None, POSITIVE, **options)


def test_correlated_variables_in_a_set_inside_and_outside_jit():
    problems = [peaks(25, 0.08), peaks(25, 0.01), peaks(25, 0.1, seed=0)]
    batch = jax.jit(jax.vmap(fit))(*map(np.stack, zip(*problems, strict=True)))
    for index, problem in enumerate(problems):
        sol, exact = fit(*problem), scipy.optimize.nnls(*problem)[0]
        assert sol.success and batch.success[index] and sol.steps == batch.steps[index] < 1000
        np.testing.assert_allclose([sol.x, batch.x[index]], [exact, exact], atol=1e-6)
        assert np.array_equal(sol.x == 0, exact == 0)


def test_an_easy_solve_never_traces_the_second_stage(monkeypatch):
    monkeypatch.setattr(loop, "second_stage", None)
    assert fit(*peaks(25, 0.01)).success
    with pytest.raises(TypeError):
        fit(*peaks(25, 0.08))


def test_a_run_in_pieces_takes_the_same_steps():
    A, b = peaks(25, 0.08)
    run = js.init(lambda x, y: jnp.sum((A @ x - b) ** 2), np.zeros(25), None, POSITIVE)
    while not run.done:
        run = js.step(run, 20)
    np.testing.assert_array_equal(run.solution.x, fit(A, b).x)


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(system, "DENSE_UP_TO", 0)
    monkeypatch.setattr(working, "capacity", lambda *_: None)


def test_without_a_matrix(no_matrix):
    problem = peaks(26, 0.08)
    sol = fit(*problem)
    assert sol.success and sol.steps < 10_000
    np.testing.assert_allclose(sol.x, scipy.optimize.nnls(*problem)[0], atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
@pytest.mark.long
def test_the_published_proximal_method_may_use_them():
    problem = peaks(25, 0.08)
    solve = lambda **o: fit(*problem, solver=js.Classic(js.Proximal(**o)), max_steps=500)
    sol = solve()
    assert sol.success and not solve(newton=False).success
    np.testing.assert_allclose(sol.x, scipy.optimize.nnls(*problem)[0], atol=1e-6)


def test_entropic_transport_with_a_small_weight():
    rng, weight = np.random.default_rng(0), 0.01
    cost, supply, demand = 3 * rng.random((6, 7)), np.ones(6) / 6, rng.dirichlet(np.full(7, 5))

    def L(P, prices):
        missed = prices[0] @ (P.sum(1) - supply) + prices[1] @ (P.sum(0) - demand)
        return jnp.sum(cost * P + weight * jax.scipy.special.xlogy(P, P)) + missed

    sol = js.solve(L, np.outer(supply, demand), (np.zeros(6), np.zeros(7)), POSITIVE)
    plan = np.exp(-cost / weight)
    for _ in range(20_000):  # Sinkhorn's method.
        plan *= (supply / plan.sum(1))[:, None]
        plan *= demand / plan.sum(0)
    assert sol.success
    np.testing.assert_allclose(sol.x, plan, atol=1e-7)


@pytest.mark.long
def test_multipliers_wait_for_a_slow_opponent_and_a_failed_try_changes_nothing(no_matrix):
    """The constraint is Poisson's equation on a grid, which a diagonal metric solves slowly."""
    n, start = 28, np.zeros((28, 28))
    second, load = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.full((n, n), 0.01)
    L = lambda u, y: jnp.sum(y * (second @ u + u @ second - load))
    run = js.step(js.init(L, start, start, js.sets.Box(0, 4), tol=1e-4), 1980)
    sol, exact = js.step(run, 100_000).solution, scipy.linalg.solve_sylvester(second, second, load)
    assert sol.success
    np.testing.assert_allclose(sol.x, exact, atol=0.02)

    tried = jit(loop.second_stage)(run.task, run.state)
    assert tried.evaluations > run.state.evaluations + 100
    assert eqx.tree_equal(tried.solver, run.state.solver)


def test_a_change_of_units_leaves_no_normal_vector_inside_a_set():
    rng = np.random.default_rng(0)
    units, v = Point(*rng.lognormal(size=(2, 100))), rng.standard_normal(200)
    scaled = Scaled(SimpleNamespace(X=js.sets.Free(), Y=POSITIVE), units, jnp.array(3.0))
    p, slope = jax.jvp(lambda v: scaled.project(v, jnp.ones(200)), (v,), (np.ones(200),))
    inside = (np.arange(200) < 100) | (v > 0)
    np.testing.assert_array_equal(p, inside * v)
    np.testing.assert_allclose(slope, inside.astype(float))

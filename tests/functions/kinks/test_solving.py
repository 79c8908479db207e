"""Solves of kinked problems, against closed forms and CVXPY."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from benchmarks import kinked_random
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import kinks
from jaxsaddle.functions.rewrite.kinks.forms import inputs
from jaxsaddle.functions.rewrite.kinks.start import weights_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
rng = np.random.default_rng(1)
A, b = rng.normal(size=(21, 6)), rng.normal(size=21)
TARGET = np.array([3.0, 0.5, -2.0])


class FirstStage(js.Adaptive):
    """Without Newton steps, which take as long again to compile."""

    def refiner(self, problem):
        return None


QUICK = {"solver": FirstStage()}


def lasso(w, _, weight):
    return jnp.sum((A @ w - b) ** 2) / 2 + weight * jnp.abs(w).sum()


def test_lasso_has_exact_zeros_and_the_derivatives_of_its_closed_form():
    fit = lambda root: js.solve(lasso, np.zeros(6), None, args=root**2, tol=1e-10).x
    with_slope = lambda root: jax.jvp(fit, (root,), (1.0,))
    roots = np.array([0.8, 1.2])
    (fits, slopes), (_, bends) = jax.jit(jax.vmap(lambda r: jax.jvp(with_slope, (r,), (1.0,))))(
        roots
    )
    for root, w, slope, bend in zip(roots, *map(np.asarray, (fits, slopes, bends)), strict=True):
        on, by_weight = w != 0, np.zeros(6)
        assert 0 < on.sum() < 6 and np.all(np.abs(A.T @ (A @ w - b))[~on] < root**2)
        gram = A[:, on].T @ A[:, on]
        by_weight[on] = -np.linalg.solve(gram, np.sign(w[on]))
        exact = np.linalg.solve(gram, A[:, on].T @ b) + root**2 * by_weight[on]
        np.testing.assert_allclose(w[on], exact, atol=1e-8)
        np.testing.assert_allclose([slope, bend], np.outer([2 * root, 2], by_weight), atol=1e-7)


@pytest.mark.long
def test_dual_and_epigraph_forms_give_zeros_and_reverse_derivatives():
    """Soft thresholding by `weight`, and by the price of a budget on the 1-norm."""

    def fits(weight, budget):
        def L(x, y):
            distance = sum(jnp.sum((v - TARGET) ** 2) for v in x) / 2
            return distance + weight * jnp.abs(x[0]).sum() + y * (jnp.abs(x[1]).sum() - budget)

        sets = (js.sets.Ball(10.0), None), js.sets.NonNegative()
        sol = js.solve(L, (np.zeros(3), np.zeros(3)), 0.0, *sets, **QUICK)
        return jnp.array([sol.x[0][0], sol.x[1][0], sol.value]), sol

    slopes, sol = jax.jacrev(fits, (0, 1), has_aux=True)(1.0, 3.0)
    np.testing.assert_allclose(sol.x, [[2, 0, -1]] * 2, atol=1e-6)
    assert sol.x[0][1] == sol.x[1][1] == 0
    np.testing.assert_allclose(slopes, [[-1, 0, 3], [0, 0.5, -1]], atol=1e-5)


@pytest.mark.long
def test_the_sign_of_a_weight_is_tested_at_each_call():
    """With a negative weight zero is a local maximum, and the minimum for the opposite weight."""
    L = lambda x, _, c: x @ x / 2 + c[0] * jnp.abs(x[0]) + c[1] * jnp.linalg.norm(x[1:]) + x[2] / 4
    solve = lambda *c: js.solve(L, np.zeros(3), None, args=np.array(c), max_steps=1000)
    right = solve(1.0, 1.0)
    assert right.success and np.all(right.x == 0)
    for c, value in ((-1.0, 1.0), -0.5), ((1.0, -1.0), -(1.25**2) / 2):
        sol = solve(*c)
        assert sol.status in (js.Status.converged, js.Status.nonconvex)
        assert sol.value == pytest.approx(value, abs=1e-6)
    assert "wrong sign" in js.explain(L, np.zeros(3), args=np.array([-1.0, 1.0]))


def test_the_sign_of_a_multiplier_is_that_of_its_set():
    """|x| = 1 is no convex constraint, and the epigraph would solve |x| ≤ 1 in its place."""
    L = lambda x, y: (x - 0.2) ** 2 + y * (jnp.abs(x) - 1)
    solve = lambda lower: js.solve(L, 0.0, 0.0, Y=js.sets.Box(lower, 9), max_steps=1000, **QUICK)
    assert solve(0.0).success and solve(0.0).x == pytest.approx(0.2)
    assert not solve(-9.0).success or abs(solve(-9.0).x) == pytest.approx(1)
    assert "rise or fall" in js.explain(L, 0.0, 0.0)
    for lower, verdict in (0.0, "epigraph form"), (-1e-3, "wrong sign"):
        own = js.sets.Projection(lambda v, lower=lower: jnp.maximum(v, lower))
        assert verdict in js.explain(L, 0.0, 0.0, Y=own)


def median_fit(w, _):
    return jnp.abs(A.astype(w.dtype) @ w - b.astype(w.dtype)).sum(), w[0]


def best_median_fit():
    w = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.norm1(A @ w - b))).solve("CLARABEL")


def test_stepping_saving_history_and_a_warm_start(tmp_path):
    options = {"has_aux": True, "history": True, **QUICK}
    run = js.step(js.init(median_fit, np.zeros(6), None, **options), 40)
    js.save(tmp_path / "run", run)
    run = js.load(tmp_path / "run", js.init(median_fit, np.zeros(6), None, **options))
    sol = js.step(run, 100_000).solution
    assert sol.success and sol.value == pytest.approx(best_median_fit(), rel=1e-6)
    assert sol.x.shape == (6,) and sol.y is None and sol.aux == sol.x[0]
    path = sol.history.trimmed().path
    assert path[1] is None and np.abs(path[0][-1] - sol.x).max() < 1e-2 and not path[0][0].any()
    again = js.step(js.init(median_fit, sol.x, None, **options), 100_000).solution
    assert again.success and again.steps < sol.steps / 4 and again.evaluations < sol.evaluations / 2


def test_float32_beside_float64_data():
    L = lambda w, _: jnp.abs(A @ w - b).sum() + 1e-9 * jnp.linalg.norm(w, 1)
    sol = js.solve(L, np.zeros(6, np.float32), None)
    assert sol.success and sol.x.dtype == sol.value.dtype == np.float32
    assert sol.value == pytest.approx(best_median_fit(), rel=1e-4)


def test_masked_entries_and_a_squared_norm_at_zero():
    seen = np.array([1.0, np.nan, 2.0, 7.0])

    def L(x, _):
        median = jnp.nansum(jnp.abs(x[0] - seen))
        top = jnp.max(jnp.stack([x[1] - 1, -x[1], 9 + x[1]]), initial=-jnp.inf, where=TARGET > 0)
        return median + top + jnp.linalg.norm(x[2:]) ** 2 - x[2]

    sol = js.solve(L, np.zeros(4), None, **QUICK)
    assert sol.success and sol.value == pytest.approx(5.25)
    np.testing.assert_allclose(sol.x, [2, 0.5, 0.5, 0], atol=1e-6)


def test_the_least_drawdown():
    wealth, w = np.cumsum(A, 0), cp.Variable(6, nonneg=True)
    L = lambda w, _: jnp.max(jax.lax.cummax(wealth @ w) - wealth @ w)
    sol = js.solve(L, np.ones(6) / 6, None, js.sets.Simplex(), **QUICK)
    drawdown = cp.max(cp.cummax(wealth @ w) - wealth @ w)
    best = cp.Problem(cp.Minimize(drawdown), [cp.sum(w) == 1]).solve("CLARABEL")
    assert sol.success and sol.value == pytest.approx(best, rel=1e-6)


@jax.custom_jvp
def kernel(u):
    return jnp.abs(u)


kernel.defjvps(lambda change, _, u: jnp.sign(u) * change)


def test_a_hidden_kink_is_named_until_it_is_declared():
    posed = lambda k: lambda x, _: jnp.sum((x - TARGET) ** 2) / 2 + k(x - 0.1).sum()
    with pytest.warns(js.ConvergenceWarning, match=r"test_solving\.py:\d+: it hides a `abs`"):
        sol = js.solve(posed(kernel), np.zeros(3), None, max_steps=2000, **QUICK)
    assert not sol.success and "`kink`" in sol.message and "Proximal" in sol.message
    assert sol.value == pytest.approx(posed(kernel)(sol.x, None))
    declared = js.solve(posed(js.kink(kernel, js.sets.Box(-1, 1))), np.zeros(3), None)
    assert declared.success and not declared.kinks
    np.testing.assert_allclose(declared.x, [2, 0.1, -1], atol=1e-6)


def test_a_false_declaration_does_not_converge():
    halved = js.kink(kernel, js.sets.Box(-0.5, 0.5))
    sol = js.solve(lambda x, _: (x - 3) ** 2 + halved(x), 0.0, None, max_steps=500, **QUICK)
    assert not sol.success and sol.value == pytest.approx((sol.x - 3) ** 2 + abs(sol.x))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`kinks` must be"):
        js.solve(lasso, np.zeros(6), None, args=1.0, kinks=True)
    with pytest.raises(TypeError, match="`dual` must be a set"):
        js.kink(kernel, (-1, 1))
    with pytest.raises(ValueError, match="axes=1"):
        js.kink(kernel, js.sets.Ball(), axes=1)(np.ones(3))


def test_problems_of_one_form_share_a_plan_and_unlift_undoes_it():
    def lifted(shift, mode="auto"):
        L = lambda x, y: jnp.abs(x).sum() + y * jnp.linalg.norm(x - shift) - y**2
        posed = pose(L, np.zeros(3), 0.0, None, js.sets.NonNegative(), ())
        return posed, kinks.lift(*posed, mode)

    (posed, first), (_, second) = lifted(TARGET), lifted(-TARGET)
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(posed)
    assert jax.tree.structure(kinks.unlift(*first)) == jax.tree.structure(posed)
    kept = lifted(TARGET, "keep")[1]
    assert len(jax.tree.leaves(kept)) == len(jax.tree.leaves(posed))


def test_a_solution_pickled_without_its_kinks_still_opens():
    sol = js.Solution(*np.zeros(7), aux=None, history=None)
    del vars(sol)["kinks"]
    old = pickle.loads(pickle.dumps(sol))
    assert jax.tree.map(lambda v: v, old).kinks == () and "within" in old.message


@pytest.mark.long
@pytest.mark.parametrize("seed", [1])
def test_a_random_convex_expression_agrees_with_cvxpy(seed):
    sol, value = kinked_random.convex_case(seed, **QUICK)
    assert sol.success and sol.value == pytest.approx(value, rel=1e-5, abs=1e-5)


def test_no_kink_of_a_random_convex_expression_is_left():
    for seed in range(12):
        f = kinked_random.expression(np.random.default_rng(seed), 2).jax
        problem, start = pose(lambda x, _, f=f: f(x), np.zeros(5), None, None, None, ())
        assert not kinks.plan.make_plan(problem, start).notes, seed


def test_no_kink_with_which_a_random_expression_falls_is_rewritten():
    """Each kink is raised a little at random points, and L must not fall if it is rewritten."""
    seen = set()
    for seed in range(6):
        rng = np.random.default_rng(seed)
        f = kinked_random.expression(rng, 1, flips=0.5).jax
        problem, start = pose(lambda x, _, f=f: f(x), np.zeros(5), None, None, None, ())
        function = kinks.lift(problem, start, "auto")[0].function

        def weights(x, function=function):
            values = inputs(function.plan, function.function, (x, None))
            return list(weights_of(function.plan, values, function.plan.lifts).values())

        found = jax.jit(jax.vmap(weights))(3 * rng.normal(size=(50, 5)))
        for weight, sound in zip(found, function.sound, strict=True):
            seen.add(sound is None or bool(sound))
            assert (sound is not None and not sound) or weight.min() >= 0, seed
    assert seen == {True, False}


def test_a_power_near_one_and_the_worst_of_each_group():
    groups, w = np.arange(21) % 3, cp.Variable(6)

    def loss(w):
        r = A @ w - b
        return jnp.sum(jnp.abs(r) ** 1.125) + jax.ops.segment_max(r, groups, 3).sum()

    sol, r = js.minimize(loss, np.zeros(6), **QUICK), A @ w - b
    worst = sum(cp.max(r[groups == k]) for k in range(3))
    exact = cp.Problem(cp.Minimize(cp.sum(cp.abs(r) ** 1.125) + worst)).solve("CLARABEL")
    assert sol.success and not sol.kinks
    np.testing.assert_allclose(sol.value, exact, rtol=1e-7)


def test_a_start_where_the_curvature_is_infinite():
    """Trades cost their size and its power 1.5, and only a gain above the first is worth one."""
    held, gains = np.linspace(0.1, 1, 21), b

    def loss(w):
        trades = jnp.abs(w - held)
        return jnp.sum(trades / 2 + trades**1.5) - gains @ w

    sol = js.minimize(loss, held, max_steps=2000)
    assert sol.success
    exact = np.sign(gains) * (np.maximum(np.abs(gains) - 0.5, 0) / 1.5) ** 2
    np.testing.assert_allclose(sol.x - held, exact, atol=1e-6)

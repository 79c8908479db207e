"""The factored metric: its linear algebra against NumPy, and its solves against known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxsaddle as js
from jaxsaddle.core.loop import TELLING_ERROR
from jaxsaddle.linalg.factor import band, plan
from jaxsaddle.linalg.factor.normal import NormalMatrix
from jaxsaddle.linalg.sparse.pattern import Pattern
from jaxsaddle.programs.factored import choice, schedule
from jaxsaddle.programs.factored.problem import FactoredProblem
from jaxsaddle.programs.tuning import Stages

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
N, M, inf = 6, 3, np.inf


def second_differences(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))


def pattern(matrix):
    return Pattern(matrix.row, matrix.col, matrix.shape)


@pytest.mark.parametrize(("dense_Q", "dense_A"), [(False, False), (True, False), (False, True)])
def test_the_step_inverts_the_normal_matrix(dense_Q, dense_A):
    """A shuffled band whose size is no multiple of the width, with repeated and padding entries."""
    rng, n = np.random.default_rng(0), 41
    shuffle, m = rng.permutation(n), n - 2
    A = second_differences(n).tocsr()[:, shuffle].tocoo()
    rows, columns = np.r_[A.row, A.row[:5]], np.r_[A.col, A.col[:5]]
    A = sp.coo_array((rng.normal(size=rows.size), (rows, columns)), A.shape)
    Q = sp.coo_array(A.T @ A)
    padded = Pattern(np.r_[rows, m], np.r_[columns, n], A.shape)
    shapes = Q.shape if dense_Q else pattern(Q), A.shape if dense_A else padded, m, n
    found = plan.band_ordering(*shapes)
    assert (found.blocks, found.width) == ((1, n) if dense_Q or dense_A else (11, 4))

    values = Q.toarray() if dense_Q else Q.data, A.toarray() if dense_A else np.r_[A.data, 7.0]
    normal = NormalMatrix(*values, plan.make_targets(*shapes), found.blocks, found.width)
    ty, diagonal, v = rng.random(m), rng.random(n), jnp.array(rng.normal(size=n))
    result = jax.jit(lambda normal: normal.inverse(jnp.array(ty), jnp.array(diagonal)).apply(v))
    H = Q.toarray() + A.toarray().T * ty @ A.toarray() + np.diag(diagonal)
    np.testing.assert_allclose(result(normal), np.linalg.solve(H, v), rtol=1e-9)


def test_a_breakdown_is_mended_by_a_small_shift():
    H = jnp.array([[1, 1 + 1e-10], [1 + 1e-10, 1]])
    np.testing.assert_allclose(band.invert(H[None], None).apply(jnp.ones(2)), 0.5, rtol=1e-6)


def test_a_dense_row_or_a_wide_band_has_no_plan():
    n = 20_000
    assert plan.band_ordering(None, Pattern(np.zeros(n), np.arange(n), (1, n)), 1, n) is None
    scattered = sp.random_array((n, n), density=3 / n, rng=0).tocoo()
    assert plan.band_ordering(None, pattern(scattered), n, n) is None


def built_round_an_answer(seed, dtype=np.float64, condition=1e6):
    """Rows: an equation, a binding range, an idle side. Variable 0 is held below, 1 above."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    Q = basis * np.geomspace(1, 1 / condition, N) @ basis.T
    A, x = rng.normal(size=(M, N)), rng.normal(size=N)
    y, reduced = np.array([0.7, -0.4, 0]), np.array([0.5, -0.3, 0, 0, 0, 0])
    rows = A @ x - [0, 2, 1], A @ x + [0, 0, inf]
    bounds = x - [0, inf, 1, inf, inf, 5], x + [inf, 0, 1, inf, inf, inf]
    numbers = (Q + Q.T) / 2, A.T @ y + reduced - Q @ x, A, *rows, *bounds
    return js.QuadraticProgram(*(v.astype(dtype) for v in numbers)), x, y, reduced


@pytest.mark.parametrize("seed", range(10))
def test_a_badly_conditioned_dense_program_takes_few_steps(seed):
    qp, x, y, reduced = built_round_an_answer(seed)
    sol = qp.solve(1e-10)
    assert sol.success and sol.steps <= 200 and sol.evaluations > 2 * sol.steps
    for found, true in (sol.x, x), (sol.y, y), (sol.reduced_costs, reduced):
        np.testing.assert_allclose(found, true, atol=1e-5)
    assert qp.solve(1e-10, x0=sol.x, y0=sol.y).steps == 0


def test_infeasible_and_unbounded_programs_end_with_rays():
    qp, x, *_ = built_round_an_answer(0)
    A = np.vstack([qp.A[:2], qp.A[0]])
    sol = qp.replace(A=A, row_lower=np.r_[qp.row_lower[:2], A[0] @ x + 1]).solve(metric="factored")
    assert sol.status == js.Status.infeasible
    np.testing.assert_allclose(sol.ray, [-1, 0, 1], atol=1e-6)

    Q, A = np.diag([1.0, 1, 1, 1, 0, 0]), np.c_[qp.A[:, :5], -qp.A[:, 4]]
    sol = qp.replace(Q=Q, A=A, c=-np.ones(N)).solve(metric="factored")
    assert sol.status == js.Status.unbounded
    np.testing.assert_allclose(sol.ray, [0, 0, 0, 0, 1, 1], atol=1e-6)
    assert np.all((qp.row_lower - 1e-6 <= A @ sol.x) & (A @ sol.x <= qp.row_upper + 1e-6))


@pytest.mark.long
def test_a_batch_is_differentiated_in_float32():
    qp, x, y, reduced = built_round_an_answer(1, np.float32, condition=10)

    def total(c, lower):
        sol = qp.replace(c=c, lower=lower).solve()
        return sol.x.sum() + sol.value, sol

    with jax.enable_x64(False):
        gradient = jax.vmap(jax.grad(total, (0, 1), has_aux=True), (0, None))
        (by_c, by_lower), sol = jax.jit(gradient)(np.stack([qp.c, np.nan * qp.c]), qp.lower)
    assert sol.status.tolist() == [js.Status.converged, js.Status.invalid]
    assert sol.x.dtype == np.float32 and sol.steps[0] <= 100
    B = np.vstack([qp.A[:2], np.eye(N)[:2]])
    adjoint = np.linalg.solve(np.block([[qp.Q, B.T], [B, np.zeros((4, 4))]]), np.arange(N + 4) < N)
    np.testing.assert_allclose(by_c[0], x - adjoint[:N], atol=2e-3)
    np.testing.assert_allclose(by_lower[0], np.eye(N)[0] * (reduced[0] + adjoint[N + 2]), atol=2e-3)


def test_a_long_chain_of_differences_is_solved():
    """The convex sequence nearest to a concave one is its regression line. Here it maximises."""
    t = np.linspace(0, 1, 2000)
    Q, A = -sp.eye_array(t.size), second_differences(t.size)
    sol = js.QuadraticProgram(Q, np.sqrt(t), A, 0, None, None, maximize=True).solve(max_steps=3000)
    assert sol.success
    np.testing.assert_allclose(sol.x, np.polyval(np.polyfit(t, np.sqrt(t), 1), t), atol=1e-5)


def test_a_solve_that_does_not_finish_turns_to_the_other_metric(monkeypatch):
    monkeypatch.setattr(Stages, "cheap", 0)
    monkeypatch.setattr(Stages, "patience", 24)
    monkeypatch.setattr(Stages, "usual_steps", 1)
    qp, x, *_ = built_round_an_answer(0)
    diagonal = qp.solve(1e-10, 24, metric="diagonal")
    warm = dict(x0=diagonal.x, y0=diagonal.y) if diagonal.residual < TELLING_ERROR else {}
    factored, both = qp.solve(1e-10, metric="factored", **warm), qp.solve(1e-10)
    assert not diagonal.success and both.success and both.steps == 24 + factored.steps
    assert both.evaluations == diagonal.evaluations + factored.evaluations
    np.testing.assert_allclose(both.x, x, atol=1e-5)
    assert qp.solve(0, 500).steps == 500

    monkeypatch.setattr(Stages, "most_steps", 10)
    back = qp.solve(1e-6)
    assert back.success and back.steps > 34
    np.testing.assert_allclose(back.value, x @ qp.Q @ x / 2 + qp.c @ x, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"time_limit": 1e3, "history": True}], ids=str)
@pytest.mark.parametrize("factored_steps", [0, 10])
def test_the_diagonal_metric_goes_on_where_it_paused(monkeypatch, factored_steps, options):
    qp = built_round_an_answer(0, condition=100)[0]
    plan = choice.cheapest(qp._data())
    stages = [(None, 24), (None, 24), *[(plan, 10)] * (factored_steps > 0), (None, 10_000)]
    whole = qp.solve(1e-10, metric="diagonal", **options)
    monkeypatch.setattr(schedule, "stages", lambda *_: iter(stages))
    parts = qp.solve(1e-10, **options)
    assert whole.success and parts.success and whole.steps > 48
    assert parts.steps == whole.steps + factored_steps
    np.testing.assert_allclose(parts.x, whole.x, rtol=1e-12)
    assert qp.solve(0, 100, **options).steps == 100
    if options:
        assert parts.history.trimmed().steps[-1] == parts.steps


def test_the_choice_of_metric():
    qp = built_round_an_answer(0)[0]
    assert isinstance(qp.init().task.problem, FactoredProblem)
    with pytest.raises(ValueError, match="`metric` must be one of"):
        qp.solve(metric="dense")
    with pytest.raises(ValueError, match="needs the solver `Adaptive"):
        qp.solve(metric="factored", solver=js.Classic(js.GradientStep()))

"""`metric="auto"` takes the same stages under `jit`, `vmap` and `grad` as outside them."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxsaddle as js
from jaxsaddle.linalg.factor import deadline, elimination
from jaxsaddle.programs.tuning import Stages

from .test_factored import N, built_round_an_answer

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")


def outcome(sol):
    return int(sol.code), int(sol.steps), int(sol.evaluations)


def test_a_jitted_lp_that_needs_a_factor_converges():
    """Of the convex sequences above a concave one, its tangents lie lowest."""
    t = np.linspace(-1, 1, 301)
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(t.size - 2, t.size))
    lp = js.LinearProgram(np.ones(t.size), A, 0, None, lower=1 - (t - 0.2) ** 2)
    sol = jax.jit(lambda c: lp.replace(c=c).solve(max_steps=30_000))(lp.c)
    assert sol.success and sol.steps > Stages.patience
    assert sol.value == pytest.approx(0.96 * t.size, rel=1e-6)


@pytest.fixture
def impatient(monkeypatch):
    """The diagonal metric comes first, for one block."""
    monkeypatch.setattr(Stages, "cheap", 0)
    monkeypatch.setattr(Stages, "patience", 24)
    monkeypatch.setattr(Stages, "usual_steps", 1)


def test_each_member_of_a_batch_takes_its_own_stages(impatient, monkeypatch):
    monkeypatch.setattr(Stages, "second_try", 30)
    qp, x, y, _ = built_round_an_answer(0, condition=100)
    infeasible = qp.replace(
        A=np.r_[qp.A[:2], qp.A[:1]], row_lower=qp.row_lower[[0, 1, 0]] + [0, 0, 1]
    )
    programs = [qp, qp, qp, qp, infeasible]
    tols, warm = np.array([1e-8, 1e-2, 1e-12, 0, 1e-8]), np.array([1, 0, 0, 0, 0])

    def solve(program, tol, warm):
        return program.solve(tol, 1000, x0=warm * x, y0=warm * y, history=True)

    batch = jax.vmap(solve)(jax.tree.map(lambda *v: np.stack(v), *programs), tols, warm)
    members = [jax.tree.map(lambda v: np.asarray(v)[i], batch) for i in range(len(programs))]  # noqa: B023
    statuses = [str(member.status) for member in members]
    assert statuses == ["converged"] * 3 + ["max_steps", "infeasible"]
    assert members[0].steps == 0 and 24 < members[1].steps <= 54 < members[2].steps
    for member, alone in zip(members, map(solve, programs, tols, warm), strict=True):
        assert outcome(member)[:2] == outcome(alone)[:2]
        assert member.history.steps[: alone.steps].tolist() == list(range(1, alone.steps + 1))
        np.testing.assert_allclose(member.dual_ray, alone.dual_ray, atol=1e-6)
        np.testing.assert_allclose(member.x, alone.x, atol=1e-6)


@pytest.mark.parametrize("first", ["diagonal", "factored"])
def test_an_answer_of_the_second_metric_is_differentiated(first, request, monkeypatch):
    if first == "diagonal":
        request.getfixturevalue("impatient")
    monkeypatch.setattr(Stages, "most_steps", 10)
    qp, x, y, _ = built_round_an_answer(1, condition=100)
    qp = js.QuadraticProgram(-qp.Q, -qp.c, *qp._data()[2:7], maximize=True)

    def total(c):
        sol = qp.replace(c=c).solve(1e-10)
        return sol.x.sum() + sol.value, sol

    by_c, sol = jax.grad(total, has_aux=True)(qp.c)
    assert sol.success and sol.steps > (24 if first == "diagonal" else 10)
    B = np.vstack([qp.A[:2], np.eye(N)[:2]])
    K = np.block([[-qp.Q, B.T], [B, np.zeros((4, 4))]])
    np.testing.assert_allclose(by_c, x + np.linalg.solve(K, np.arange(N + 4) < N)[:N], atol=1e-6)
    np.testing.assert_allclose(sol.y, -y, atol=1e-6)


def scattered(seed):
    """Each seed has a pattern that no other test has planned for."""
    A = sp.random_array((60, 90), density=0.1, rng=seed).tocsr()
    return js.LinearProgram(np.ones(90), A, A @ np.ones(90), A @ np.ones(90))


@pytest.mark.parametrize("metric", ["auto", "factored"])
def test_planning_ends_at_the_time_limit(impatient, monkeypatch, metric):
    """The planner's clock runs out at the second level of the elimination."""
    clock = itertools.chain([0], itertools.repeat(np.inf))
    monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    monkeypatch.setattr(elimination, "_cheapest_core", lambda *_: pytest.fail("it went on"))
    sol = scattered(101).solve(0, 500, metric=metric, time_limit=1e6)
    assert sol.status == js.Status.time_limit and 0 < sol.steps <= 24


def test_ctrl_c_while_planning_returns_the_best_point(impatient, monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(elimination, "_independent_set", press)
    sol = scattered(101).solve(0, 500, time_limit=np.inf)
    assert sol.status == js.Status.interrupted and sol.steps == 24 and sol.x.any()

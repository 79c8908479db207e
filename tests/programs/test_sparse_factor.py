"""The sparse factor: its linear algebra against NumPy, and its solves against known answers."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxsaddle as js
from benchmarks import recheck
from jaxsaddle.io.mps import read_model
from jaxsaddle.linalg.factor import elimination, slots
from jaxsaddle.linalg.factor.augmented import AugmentedMatrix
from jaxsaddle.linalg.factor.normal import NormalMatrix
from jaxsaddle.linalg.sparse.pattern import Pattern
from jaxsaddle.programs.factored import choice, schedule

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")


def untidy(matrix):
    """The pattern and values, with an entry given in two parts and one that is padding."""
    if matrix is None:
        return None, None
    matrix = sp.coo_array(matrix)
    (m, n), (rows, columns), values = matrix.shape, matrix.coords, matrix.data
    pattern = Pattern(np.r_[rows, rows[:1], m], np.r_[columns, columns[:1], n], (m, n))
    return pattern, np.r_[values[:1] / 4, values[1:], values[:1] * 3 / 4, 7.0]


def inverse_times(Q, A, ty, diagonal, v):
    (Q, Q_values), (A, A_values), m, n = untidy(Q), untidy(A), ty.size, diagonal.size
    plan = elimination.symbolic_factor(Q, A, m, n)
    values = Q_values, np.zeros((0, n)) if A is None else A_values
    K = AugmentedMatrix(
        *values, slots.make_slots(Q, A, m, n), plan.levels.size, plan.core_variables
    )
    return jax.jit(lambda K: K.inverse(jnp.array(ty), jnp.array(diagonal)).apply(v))(K), plan


def scattered(m, n, each, seed=0):
    return sp.random_array((m, n), density=each / n, rng=seed).tocsr()


# Q, A, and whether there are nodes before the core and in it.
R = scattered(300, 300, 2, seed=1)
SHAPES = {
    "linear": (None, scattered(200, 300, 4), True, True),
    "quadratic": (R.T @ R, scattered(200, 300, 3), True, True),
    "no rows": (R.T @ R, None, True, True),
    "a full row": (None, sp.vstack([scattered(50, 400, 2), np.ones((1, 400))]), True, True),
    "all core": (None, scattered(2, 3, 3), False, True),
    "no core": (sp.eye_array(300), None, True, False),
    "empty": (None, sp.csr_array((100, 200)), True, False),
}


@pytest.mark.parametrize(("Q", "A", "early", "core"), SHAPES.values(), ids=SHAPES)
def test_the_step_inverts_the_normal_matrix(Q, A, early, core):
    rng, (m, n) = np.random.default_rng(0), (0, Q.shape[0]) if A is None else A.shape
    ty, diagonal, v = 10 ** rng.uniform(-2, 2, m), 10 ** rng.uniform(-2, 2, n), rng.normal(size=n)
    found, plan = inverse_times(Q, A, ty, diagonal, v)
    assert (plan.levels.size > 0, plan.levels.size < m + n) == (early, core)
    H = np.diag(diagonal) + (0 if Q is None else Q) + (0 if A is None else A.T @ (A * ty[:, None]))
    np.testing.assert_allclose(found, np.linalg.solve(H, v), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("copies", [1, 300], ids=["in the core", "before it"])
def test_a_breakdown_is_mended_by_a_small_shift(copies):
    """Unmended, the direction (1, −1) would have a negative step."""
    Q = sp.block_diag([np.array([[1, 1 + 1e-10], [1 + 1e-10, 1]])] * copies)
    times = lambda v: inverse_times(Q, None, np.zeros(0), np.zeros(2 * copies), np.tile(v, copies))
    found, plan = times([1.0, 1.0])
    assert plan.levels.size == (0 if copies == 1 else 2 * copies)
    np.testing.assert_allclose(found, 0.5, rtol=1e-5)
    assert np.all(times([1.0, -1.0])[0][::2] > 0)


def test_a_factor_that_fills_in_has_no_plan():
    n = 20_000
    assert elimination.symbolic_factor(None, untidy(scattered(n, n, 4))[0], n, n) is None


def test_a_chain_takes_few_levels():
    n = 10_000
    chain = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    plan = elimination.symbolic_factor(None, untidy(chain)[0], n - 1, n)
    assert plan.levels.max() < 30 and plan.below.nnz <= 2 * (2 * n - 1)


def projection(n=6000, dtype=np.float64, sign=1):
    """The point of the simplex nearest to a. Its one full row leaves no band."""
    a = np.r_[1.0, 0.6, np.linspace(-1, 0, n - 2)].astype(dtype)
    Q, A = sign * sp.eye_array(n, dtype=dtype), sp.csr_array(np.ones((1, n), dtype))
    return js.QuadraticProgram(Q, -sign * a, A, 1, 1, maximize=sign < 0), np.maximum(a - 0.3, 0)


@pytest.mark.parametrize(("dtype", "sign"), [(np.float64, 1), (np.float64, -1), (np.float32, 1)])
def test_a_program_with_a_full_row_is_solved(dtype, sign):
    qp, x = projection(dtype=dtype, sign=sign)
    assert choice.band(qp._data()) is None
    sol = qp.solve(metric="factored", max_steps=500)
    assert sol.success and sol.x.dtype == dtype
    np.testing.assert_allclose(sol.x, x, atol=1e-6 if dtype == np.float64 else 1e-3)
    np.testing.assert_allclose(sol.y, -0.3 * sign, rtol=1e-3)


def test_it_is_batched_differentiated_and_exported():
    qp, x = projection()
    first = jax.vmap(jax.grad(lambda c: qp.replace(c=c).solve(metric="factored").x[0]))
    costs = np.stack([qp.c, qp.c + 1])
    expected = np.r_[-0.5, 0.5, np.zeros(x.size - 2)]
    np.testing.assert_allclose(jax.jit(first)(costs), [expected, expected], atol=1e-6)
    solve = jax.jit(lambda c: qp.replace(c=c).solve(metric="factored").x)
    assert "callback" not in jax.export.export(solve, platforms=["cuda", "tpu"])(qp.c).mlir_module()


def test_a_run_keeps_a_band_where_there_is_one():
    """Saved runs hold its arrays."""
    qp, _ = projection(1000)
    assert isinstance(choice.cheapest(qp._data()), elimination.SymbolicFactor)
    assert isinstance(qp.init(metric="factored").task.problem.normal, NormalMatrix)
    qp, x = projection()
    np.testing.assert_allclose(js.step(qp.init(metric="factored"), 500).solution.x, x, atol=1e-6)


def test_a_dear_factor_is_tried_later_or_never(monkeypatch):
    lp = js.LinearProgram([1, 2], sp.csr_array([[1, 1]]), 1, 1)
    plan = choice.cheapest(lp._data())

    def wait_and_try(slowdown, most):
        """The diagonal steps before the factor and its own, if a step of it is so much slower."""
        dear = plan._replace(cost=plan.cost._replace(slowdown=slowdown))
        monkeypatch.setattr(choice, "cheapest", lambda data: dear)
        *early, last = schedule.stages(lp._data(), lp.init(max_steps=most).task, "auto", True)
        assert last.factor is None and last.steps >= most  # The diagonal metric gets all the rest.
        return [sum(n for factor, n in early if bool(factor) is kind) for kind in (False, True)]

    (soon, long), (late, short) = wait_and_try(10, 100_000), wait_and_try(300, 100_000)
    assert 0 < soon < late < 100_000 and long > short > 0
    assert wait_and_try(1e6, 100_000)[1] == 0 == wait_and_try(10, 100)[1]
    wait, tried = wait_and_try(10, soon + 1)
    assert wait < soon and tried > 0  # Steps are set aside for it.


@pytest.mark.long
def test_an_lp_of_netlib_that_needs_the_factor(data):
    name, tol, error = "d2q06c", 1e-8, 1e-7
    path = data / "netlib" / f"{name}.mps.gz"
    with open(data / "netlib.csv") as file:
        optimum = next(row["optimum"] for row in csv.DictReader(file) if row["name"] == name)
    sol = js.read_mps(path).solve(tol)
    assert sol.success and sol.evaluations <= 100_000
    assert recheck.optimality_error(read_model(path), sol.x, sol.y) <= 1.05 * tol
    np.testing.assert_allclose(sol.value, float(optimum), rtol=error)

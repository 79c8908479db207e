"""Programs against closed forms and HiGHS. Most share one shape, and so one compilation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import jaxsaddle as js
from benchmarks import generated, recheck
from jaxsaddle._backend import compiler, heap
from jaxsaddle.io.mps import read_model
from jaxsaddle.programs.solve import Call, prepare

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
N, inf = 8, np.inf
SCALES = np.logspace(-7, 7, N)


def padded(c, A, row_lower, row_upper, lower=0.0, upper=inf, offset=0.0):
    """An N × N program: the other rows are empty and free, the other variables fixed at zero."""
    (m, n), full = np.shape(A), np.zeros((N, N))
    full[:m, :n] = A
    pad = lambda v, size, fill: np.r_[np.broadcast_to(v, size), np.full(N - size, fill)]
    rows = pad(row_lower, m, -inf), pad(row_upper, m, inf)
    return js.LinearProgram(pad(c, n, 0), full, *rows, pad(lower, n, 0), pad(upper, n, 0), offset)


def solve(program, **options):
    return program.solve(**{"max_steps": 20_000, "metric": "diagonal"} | options)


def random_program(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (N, N)) * (rng.random((N, N)) < 0.35)
    middle = A @ rng.random(N) + (seed % 3 == 0) * rng.normal(size=N)
    widths = [0, 1, inf]
    rows = middle - rng.choice(widths, N, p=[0.2, 0.3, 0.5]), middle + rng.choice(widths, N)
    bounds = rng.choice([0, -1, -inf], N, p=[0.6, 0.3, 0.1]), rng.choice([1, inf], N)
    return js.LinearProgram(rng.normal(size=N), A, *rows, *bounds)


def highs(lp, c):
    rows = scipy.optimize.LinearConstraint(lp.A, lp.row_lower, lp.row_upper)
    return scipy.optimize.milp(
        c, constraints=rows, bounds=(lp.lower, lp.upper), options={"presolve": False}
    )


def assert_unbounded(lp, sol):
    assert sol.status == js.Status.unbounded and lp.c @ sol.ray < 0
    for t in 0, 100:
        x = sol.x + t * sol.ray
        assert np.all((lp.lower <= x) & (x <= lp.upper))
        assert np.all((lp.row_lower - 1e-6 <= lp.A @ x) & (lp.A @ x <= lp.row_upper + 1e-6))


def test_random_programs_agree_with_highs():
    seen = set()
    for seed in range(120):
        lp = random_program(seed)
        sol, expected = solve(lp), highs(lp, lp.c)
        seen.add(sol.status)
        if expected.status == 0:
            assert sol.success and sol.ray is None, seed
            assert sol.value == pytest.approx(expected.fun, rel=1e-6, abs=1e-6)
            assert recheck.optimality_error(lp, sol.x, sol.y) <= 1.01e-8
            np.testing.assert_allclose(sol.reduced_costs, lp.c - lp.A.T @ sol.y, atol=1e-12)
        elif highs(lp, 0 * lp.c).status == 0:
            assert_unbounded(lp, sol)
        else:
            assert sol.status == js.Status.infeasible, seed
            assert recheck.proves_infeasible(lp, sol.ray)
    assert len(seen) == 3


TWO = [[1, 1], [1, 3]]
SOLVABLE = {
    "huge idle side": (([1], [[1], [1], [0]], [1, -inf, 0], [inf, 1e15, 0]), [1]),
    "large idle side": (([1], [[1], [1]], [1, -inf], [inf, 9e8]), [1]),
    "huge bounds": (([1, 2], [[1, 1]], 1, 1, [-1e15, 0], 1e15), [1, 0]),
    "far solution": (([1], [[1e-9]], 1, inf), [1e9]),
    "far optimum": (([-1], [[1e-9]], -inf, 1e3), [1e12]),
    "scaled rows": ((np.ones(N), np.diag(SCALES), 3 * SCALES, inf, -inf), np.full(N, 3)),
    "scaled sides": ((1 / SCALES, np.eye(N), SCALES, inf, -inf), SCALES),
    "tiny costs": (([-3e-9, -2e-9], TWO, -inf, [4, 6]), [4, 0]),
    "huge costs": (([-3e9, -2e9], TWO, -inf, [4, 6]), [4, 0]),
    "tiny sides": (([3, 2], TWO, [4e-9, 6e-9], inf), [0, 4e-9]),
    "huge offset": (([-3, -2], TWO, -inf, [4, 6], 0, inf, 1e9), [4, 0]),
    "empty column": (([-1, 1], [[0, 1]], 1, 2, 0, 5), [5, 1]),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_badly_scaled_programs_reach_the_right_point(name):
    data, x = SOLVABLE[name]
    sol, x = solve(padded(*data)), np.array(x, float)
    assert sol.success
    assert np.all(abs(sol.x[: x.size] - x) <= 1e-6 * np.where(x != 0, x, x.max()))


@pytest.mark.parametrize("growth", [10, 1000])
def test_a_solution_beyond_reach_is_never_called_infeasible_or_unbounded(growth):
    A, first, last = np.eye(N) - growth * np.eye(N, k=-1), np.eye(N)[0], np.eye(N)[-1]
    for sign, sides in (1, (first, inf)), (-1, (-inf, first)):
        sol = solve(padded(sign * last, A, *sides))
        right = sol.success and sol.value == pytest.approx(sign * float(growth) ** 7, rel=1e-5)
        assert right or sol.status == js.Status.max_steps


@pytest.mark.parametrize(
    "data",
    [
        ([1], [[0]], 1, 2),
        ([1], [[1], [1]], [1, -inf], [inf, 1 - 1e-6]),
        ([-1, -1], [[1, -1], [-1, 1]], 1, inf),
    ],
    ids=["empty row", "by a hair", "with a primal ray too"],
)
def test_infeasible(data):
    sol = solve(lp := padded(*data))
    assert sol.status == js.Status.infeasible and recheck.proves_infeasible(lp, sol.ray)


def test_duals_are_derivatives_by_the_active_side():
    # The rows x + y ≤ 4 and 1 ≤ x − y ≤ 2 meet at (3, 1).
    sol = solve(padded([-3, -2], [[1, 1], [1, -1]], [-inf, 1], [4, 2]))
    np.testing.assert_allclose(sol.duals[:2], [-2.5, -0.5], rtol=1e-6)


def test_starts_at_the_answer_and_outside_the_bounds():
    cold = solve(lp := padded([-3, -2], TWO, -inf, [4, 6], 0, 3.5))
    assert solve(lp, x0=cold.x, y0=cold.y).steps == 0 < cold.steps
    assert solve(lp, x0=np.full(N, -50), y0=9).value == pytest.approx(-11.5, rel=1e-7)


@pytest.mark.parametrize(
    "leaf, value", [("c", np.nan), ("A", inf), ("lower", 9.0), ("row_upper", np.nan)]
)
def test_bad_numbers_that_no_constructor_saw_are_a_status(leaf, value):
    lp = padded([1, 1], TWO, 1, inf, 0, 5)
    bad = eqx.tree_at(lambda p: getattr(p, leaf), lp, np.full_like(getattr(lp, leaf), value))
    assert solve(bad).status == js.Status.invalid


def test_float64_data_is_solved_in_float64_without_the_flag():
    with jax.enable_x64(False):
        sol = solve(padded([1], [[3]], 1, inf), tol=1e-12)
        assert abs(sol.x[0] - 1 / 3) < 1e-11 and (sol.x - 1).dtype == np.float64


def test_a_sparse_program_is_solved_again_without_compiling(caplog):
    rng = np.random.default_rng(0)
    supply, demand = sp.kron(sp.eye_array(30), np.ones((1, 40))), sp.hstack([sp.eye_array(40)] * 30)
    sides = np.r_[np.full(30, 4), np.full(40, 3)]
    lp = js.LinearProgram(rng.random(1200), sp.vstack([supply, demand]), sides, sides)
    solve(lp, max_steps=1)
    c, upper = rng.random((2, 1200))  # The first program's bounds were all alike.
    again = js.LinearProgram(c, 2 * lp.A.to_scipy(), sides, sides, upper=upper + 9, name="other")
    with jax.log_compiles():
        sol = solve(again, tol=1e-9)
    assert "Compiling" not in caplog.text and sol.success
    expected = scipy.optimize.linprog(again.c, A_eq=again.A.to_scipy(), b_eq=sides)
    assert sol.value == pytest.approx(expected.fun, rel=1e-7)


def test_a_maximised_quadratic_program_with_no_rows():
    Q, c = -sp.diags_array([1.0, 2, 4]), [3, -2, 2]
    sol = solve(qp := js.QuadraticProgram(Q, c, upper=2, offset=1, maximize=True))
    np.testing.assert_allclose(sol.x, [2, 0, 0.5], atol=1e-7)
    np.testing.assert_allclose(sol.reduced_costs, [1, -2, 0], atol=1e-7)
    assert sol.value == pytest.approx(5.5) and sol.y.shape == (0,)
    flat = solve(qp.replace(Q=[0, -2, -4], upper=inf))
    assert flat.status == js.Status.unbounded and flat.ray == pytest.approx([1, 0, 0])


def test_a_batch_of_traced_quadratic_programs_in_float32():
    """Least norm on x₀ + x₁ = 1 with no bounds; then an indefinite Q with a stationary point."""

    def run(Q):
        A, c = jnp.ones((1, 2), jnp.float32), jnp.zeros(2, jnp.float32)
        return solve(js.QuadraticProgram(Q, c, A, 1, 1, lower=None))

    sol = jax.jit(jax.vmap(run))(jnp.float32([[[1, 0], [0, 3]], [[1, 2], [2, 1]]]))
    assert sol.status.tolist() == [js.Status.converged, js.Status.invalid]
    assert sol.x.dtype == sol.value.dtype == jnp.float32
    np.testing.assert_allclose([*sol.x[0], sol.y[0, 0]], [0.75, 0.25, 0.75], rtol=1e-4)


def test_the_lagrangian_can_be_solved_as_a_plain_function():
    lp = js.LinearProgram([-3, -2], sp.csr_array([[1, 1], [1, -1]]), [-inf, 1], [4, 2])
    sol = js.solve(lp.lagrangian, np.zeros(2), np.zeros(2), lp.X, lp.Y)
    np.testing.assert_allclose([*sol.x, *sol.y, sol.value], [3, 1, -2.5, -0.5, -11], rtol=1e-6)


@pytest.mark.parametrize("most_numbers", [compiler.MOST_NUMBERS, 0], ids=["kernels", "threads"])
def test_the_fast_compilation_is_accepted_and_copies_no_index(monkeypatch, most_numbers):
    monkeypatch.setattr(compiler, "MOST_NUMBERS", most_numbers)
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())
    model = generated.transport(800)
    lp = js.LinearProgram(*model[:6])
    expected = scipy.optimize.linprog(model.c, A_eq=model.A, b_eq=model.row_lower)
    assert solve(lp).value == pytest.approx(expected.fun, rel=1e-7)
    task, _ = prepare(lp._data(), Call(js.Adaptive(), None, 1, None, None))
    assert task.problem.form.A.columns.head_index is lp.A.by_column.head.index


@pytest.mark.parametrize("x64", [True, False])
def test_posing_and_the_loop_compile_once_each(x64):
    """They compile side by side, and the calls that follow must find both in the cache."""
    lp, compiled = js.LinearProgram(*generated.transport(200 + 100 * x64)[:6]), []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    before = jax.config.jax_enable_x64
    try:
        jax.config.update("jax_enable_x64", x64)
        assert lp.solve().success and lp.replace(c=2 * lp.c).solve(1e-6).success
    finally:
        jax.config.update("jax_enable_x64", before)
        jax.monitoring.unregister_event_duration_listener(note)
    assert len(compiled) == 2, compiled


def test_freed_memory_is_given_back_round_posing_a_large_program(monkeypatch):
    calls, lp = [], js.LinearProgram(*generated.transport(200)[:6])
    monkeypatch.setattr(heap, "_trim", calls.append)
    lp.solve()
    monkeypatch.setattr(heap, "WORTHWHILE", 100)
    jax.eval_shape(lp.solve)
    assert not calls
    assert lp.solve().success and len(calls) == 2


def test_stocfor2_in_fewer_steps_than_the_paper(data):
    path = data / "netlib" / "stocfor2.mps.gz"
    sol = js.read_mps(path).solve()
    assert sol.success and sol.steps < 2386
    assert sol.value == pytest.approx(-39024.4085379, rel=1e-7)
    assert recheck.optimality_error(read_model(path), sol.x, sol.y) <= 1.01e-8


def test_float32_does_not_claim_a_residual_that_rounding_hides():
    """With x₁ = 1e6, a change of the 1/3 in its last place moves the row by 0.03."""
    A = np.float32([[1, -1 / 3]])
    lp = js.LinearProgram(np.float32([1, 0]), A, 0, 0, lower=[0, 1e6], upper=[inf, 1e6])
    sol = solve(lp, tol=1e-4, x0=[-A[0, 1] * np.float32(1e6), 1e6], y0=[1])
    assert sol.status == js.Status.stalled and sol.residual > 1e-4
    assert solve(lp.replace(lower=[0, 3], upper=[inf, 3]), tol=1e-4).success


def test_duals_that_only_creep_may_speed_up(data):
    """On finnis x stops short while y drifts, so T must outgrow S by more than the usual limit."""
    sol = solve(js.read_mps(data / "netlib" / "finnis.mps.gz"), max_steps=5000, tol=1e-8)
    assert sol.success and sol.value == pytest.approx(172791.065596, rel=1e-6)


def test_a_near_solution_is_not_lost_to_runaway_duals(data):
    """Unchecked, the duals of ganges pass 1e13 and never come back."""
    sol = solve(js.read_mps(data / "netlib" / "ganges.mps.gz"), max_steps=100_000, tol=1e-7)
    assert sol.success and sol.value == pytest.approx(-109585.736129, rel=1e-4)


def test_a_violation_counts_by_its_multiplier():
    """The start misses x₀ − x₁ ≥ 1 by 0.1, and an idle variable makes up for that in the gap."""
    lp = padded(
        [1, -1, 1], [[1, -1, 0], [0, 1, 0]], [1, 1e4], [inf, 1e4], [-inf, 1e4, 0], [inf, 1e4, 9]
    )
    x0, y0 = np.r_[1e4 + 0.9, 1e4, 0.1, np.zeros(N - 3)], np.r_[1.0, np.zeros(N - 1)]
    assert recheck.optimality_error(lp, x0, y0) < 1e-4
    assert solve(lp, x0=x0, y0=y0, tol=1e-4, max_steps=0).residual > 1e-2


def test_ganges_has_its_objective_at_a_loose_tolerance(data):
    """After 700 steps its residuals and gap are under 1e-4, and its objective is 2e-2 off."""
    sol = js.read_mps(data / "netlib" / "ganges.mps.gz").solve(1e-4)
    assert sol.success and sol.value == pytest.approx(-109585.736129, rel=1e-3)

"""A function's solve does not depend on its units, and makes no false claim in odd ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsaddle as js
from benchmarks import as_functions, campaign, collection
from jaxsaddle.core.problem import Point
from jaxsaddle.functions.residual import Scales, residual

POSITIVE, inf = js.sets.NonNegative(), np.inf


def linear(x, y, c, A, b):
    return c @ x + y @ (A @ x - b)


def solve_linear(c, A, b, lower, upper, y0=None, **options):
    y0 = np.zeros_like(b) if y0 is None else y0
    X = js.sets.Box(lower, upper)
    return js.solve(linear, np.zeros_like(c), y0, X, POSITIVE, (c, A, b), **options)


# The third and fourth rows are one equality.
C, B = np.array([3.0, 5, -4, 3, -1, 7, 7, 0]), np.array([-10.0, -10, 17, -17, 4, -11])
A = np.array(
    [
        [-4.0, -4, 1, 0, 0, -3, 0, 0],
        [-4, -4, 1, 0, 0, -3, 0, 0],
        [2, 2, -3, 3, 1, -2, 3, -1],
        [-2, -2, 3, -3, -1, 2, -3, 1],
        [0, 0, 2, 0, 3, 0, -3, 0],
        [3, 3, -2, -3, 0, 0, -4, 1],
    ]
)
LOWER, UPPER = np.array([0, -inf, 0, -inf, 0, 0, 0, 0]), np.array([2, inf, 2, inf, inf, inf, 3, 1])
OPTIMUM = scipy.optimize.linprog(C, A, B, bounds=np.c_[LOWER, UPPER]).fun


def rescaled(rng, decades, **options):
    """The solution in other units, and its x in the first ones."""
    scale, rows, columns = (10 ** rng.uniform(-decades, decades, size) for size in ((), 6, 8))
    data = scale * C * columns, rows[:, None] * A * columns, rows * B
    sol = solve_linear(*data, LOWER / columns, UPPER / columns, **options)
    return sol, sol.x * columns


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_the_steps_hardly_depend_on_the_units():
    rng = np.random.default_rng(0)
    usual = rescaled(rng, 0)[0]
    for _ in range(5):
        sol, x = rescaled(rng, 6)
        assert sol.success and sol.steps <= 2 * usual.steps and C @ x == pytest.approx(OPTIMUM)


def test_data_that_is_noise_sets_no_unit():
    rng = np.random.default_rng(0)
    E = rng.normal(size=(6, 14)) * np.kron([[1, 0], [1, 1]], np.ones((3, 7)))
    b = rng.normal(size=6) * np.repeat([1e-16, 1], 3)
    sol = js.solve(lambda x, y: x @ x + y @ (E @ x - b), np.zeros(14), np.zeros(6))
    assert sol.success
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(E, b)[0], atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_multipliers_that_cancel_do_not_fool_float32():
    rows = np.array([4, 4096, 4096, 1 / 64, 128, 32])
    data = [np.float32(v) for v in (C, rows[:, None] * A, rows * B, LOWER, UPPER)]
    sol = solve_linear(*data)
    assert sol.success and sol.value == pytest.approx(OPTIMUM, rel=1e-4)
    for size in 1e3, 1e5, 1e7:
        sol = solve_linear(*data, np.float32(size * np.array([0, 0, 1, 1, 0, 0]) / rows))
        assert sol.status in (js.Status.converged, js.Status.stalled, js.Status.max_steps)
        assert not sol.success or sol.value == pytest.approx(OPTIMUM, rel=1e-3)


def test_a_constraint_that_the_set_implies():
    target = np.array([0.3, 0.1, 0.9, 0.4, -0.2]) / 1.1
    L = lambda x, y: jnp.sum((x - target) ** 2) + y * (x.sum() - 0.7)
    sol = js.solve(L, np.zeros(5), 0.0, js.sets.Simplex(0.7))
    level = scipy.optimize.brentq(lambda t: (target - t).clip(0).sum() - 0.7, -1, 1)
    assert sol.success
    np.testing.assert_allclose(sol.x, (target - level).clip(0), atol=1e-7)


@pytest.mark.parametrize(
    ("family", "dtype", "hard"),
    [
        ("L1Ball", "float32", [35]),  # The Hessian alone scales it with units of 1e10.
        ("SecondOrderCone", "float32", [44, 2036]),  # L does not depend on an entry of a cone.
        ("HalfSpace", "float32", [1022, 2071]),  # A ray of answers; a slack of the set.
        pytest.param("Polyhedron", "float64", [], marks=pytest.mark.long),
        ("x log x, Simplex", "float64", []),
        # Its gradient is a linear solve.
        pytest.param("log det", "float64", [71, 104], marks=pytest.mark.long),
        ("log det", "float32", [106, 160, 3002, 685, 749]),  # Pressed to its edge; very flat.
    ],
)
def test_a_slice_of_the_campaign(family, dtype, hard):
    for seed in (*range(15), *hard):
        assert campaign.outcome(family, seed, dtype)[0] == "solved", seed


def test_huge_multipliers_that_a_cone_absorbs_do_not_pass():
    """X₂₂ ≤ 0 leaves the ray of diag(t, 0), on which t = 0 is best, not 5."""
    L = lambda X, y: jnp.trace(X) - 2 * X[0, 1] + 1 + y * X[1, 1]
    with pytest.warns(js.ConvergenceWarning):
        sol = js.solve(L, np.diag([5.0, 0]), 1e18, js.sets.PSDCone(), POSITIVE, max_steps=0)
    assert sol.residual > 1e-3


def test_a_simplex_written_as_a_polyhedron():
    X, u = js.sets.Polyhedron(A_eq=np.ones((1, 8)), b_eq=np.ones(1), lower=0), np.ones(8) / 8
    for seed in range(10):
        M = np.random.default_rng(seed).normal(size=(8, 8))
        sol = js.solve(lambda x, y, M: x @ M @ y, u, u, X, js.sets.Simplex(), (M,))
        assert sol.success and abs(sol.x.sum() - 1) < 1e-12 and sol.x.min() >= 0
        assert (sol.x @ M).max() - (M @ sol.y).min() < 1e-7


@pytest.mark.parametrize(("kind", "name"), [("netlib", "bore3d"), ("qp", "HS268")])
def test_a_public_program_as_a_function(data, kind, name):
    sol, optimum = as_functions.solve(collection.load(kind, name)), collection.table(kind)[name]
    assert sol.success and collection.objective_error(sol.value, optimum["optimum"]) < 1e-5


def test_a_function_whose_rule_calls_itself_has_no_second_derivative():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x), exp(x)), lambda value, g: (value * g,))
    sol = js.solve(lambda x, y: jnp.sum(exp(x) ** 2 - 8 * x), [0, 1], None, js.sets.Box(-5, 5))
    assert sol.success
    np.testing.assert_allclose(sol.x, np.log(2), rtol=1e-6)


def test_a_start_at_which_one_player_is_zero_and_the_other_has_no_slope():
    rng = np.random.default_rng(0)
    A, (b, start) = rng.standard_normal((300, 300)), rng.standard_normal((2, 300))
    L = lambda x, y: y @ (A @ x - abs(b))
    sol = js.solve(L, start, np.zeros(300), Y=js.sets.NonNegative(), max_steps=200)
    assert sol.success and (A @ sol.x - abs(b)).max() < 1e-6


def test_an_objective_that_is_only_a_term_sets_the_unit_of_the_multipliers():
    """The least fuel that sets a spring swinging."""
    turn, push, target = np.array([[1, 0.01], [-0.01, 1]]), np.array([0, 0.01]), np.array([3.0, 1])
    end = lambda u: jax.lax.scan(lambda s, v: (turn @ s + push * v, None), np.zeros(2), u)[0]
    L = lambda u, y: jnp.abs(u).sum() + y @ (end(u) - target)
    sol = js.solve(L, np.zeros(2500), np.zeros(2), js.sets.Box(-1, 1), max_steps=1500)
    A = np.array([np.linalg.matrix_power(turn, k) @ push for k in range(2500)]).T
    best = scipy.optimize.linprog(np.ones(5000), A_eq=np.c_[A, -A], b_eq=target, bounds=(0, 1))
    assert sol.success and sol.value == pytest.approx(best.fun)


@pytest.mark.parametrize(("dtype", "size"), [("complex64", 1e-2), ("float64", 1e-6)])
def test_a_small_start_of_a_matrix_that_shares_one_unit(dtype, size):
    """The diagonal's slopes dwarf the others, which must not shrink the unit of all."""
    C = np.array([[2, 1 + 1j, 0], [1 - 1j, 3, 0.5j], [0, -0.5j, 1]])
    C = (C if dtype == "complex64" else C.real).astype(dtype)
    f = lambda Q: jnp.trace(C @ Q).real - jnp.linalg.slogdet(Q)[1]
    with jax.enable_x64(dtype == "float64"):
        sol = js.minimize(f, size * np.eye(3, dtype=dtype), X=js.sets.PSDCone(), max_steps=240)
    assert sol.success
    np.testing.assert_allclose(sol.x, np.linalg.inv(C), atol=1e-3)


def test_a_step_that_a_set_cuts_to_nothing_does_not_hide_the_gradient():
    sets = Point(js.sets.PSDCone(), js.sets.Free())
    point, slope = Point(jnp.eye(2), None), Point(-jnp.eye(2), None)
    terms = Point(jnp.array([[1, inf], [inf, 1]]), None)
    scales = Scales(Point(jnp.ones((2, 2)), None), terms)
    assert residual(sets, point, 0.0, slope, scales).unresolved == 1


def test_entries_that_start_far_down_an_edge_do_not_pass_there():
    """So they do when a solve at a low temperature is the start of one at a higher."""
    start = np.array([1e-100, 1e-100, 1 / np.e])
    sol = js.minimize(lambda x: x @ jnp.log(x), start, X=POSITIVE)
    assert sol.success
    np.testing.assert_allclose(sol.x, 1 / np.e, rtol=1e-6)

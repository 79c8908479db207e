"""`linprog` against `scipy.optimize.linprog`. The programs share one shape, to compile once."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxsaddle as js

pytestmark = pytest.mark.filterwarnings("error")

N = 6
GROUPS = "ineqlin", "eqlin", "lower", "upper"
BOUNDS = [(0, None), (None, 1.5), (-1, 2), (None, None)]


def random_program(seed):
    """Random data, so a solution and its duals are unique. All three outcomes are common."""
    rng = np.random.default_rng(seed)
    return {
        "c": rng.normal(size=N),
        "A_ub": rng.normal(size=(5, N)),
        "b_ub": rng.normal(size=5),
        "A_eq": rng.normal(size=(2, N)),
        "b_eq": rng.normal(size=2),
        "bounds": [BOUNDS[k] for k in rng.integers(len(BOUNDS), size=N)],
    }


def reference(**program):
    # HiGHS's presolve can call an unbounded program infeasible.
    return scipy.optimize.linprog(**program, options={"presolve": False})


@pytest.fixture(scope="module")
def solvable():
    return next(p for p in map(random_program, range(100)) if reference(**p).status == 0)


def assert_agree(ours, theirs):
    assert (ours.status, ours.success) == (theirs.status, theirs.success)
    if not theirs.success:
        assert ours.x is ours.fun is ours.slack is ours.con is ours.lower.marginals is None
        return
    for field in "x", "fun", "slack", "con":
        assert_allclose(ours[field], theirs[field], rtol=1e-5, atol=1e-5, err_msg=field)
    for group in GROUPS:
        for field in "residual", "marginals":
            assert_allclose(ours[group][field], theirs[group][field], rtol=1e-5, atol=1e-5)


def test_random_programs_agree_with_scipy():
    statuses = []
    for program in map(random_program, range(80)):
        theirs = reference(**program)
        assert_agree(js.linprog(**program), theirs)
        statuses.append(theirs.status)
    assert min(statuses.count(status) for status in (0, 2, 3)) >= 5


def test_the_result_is_numpy_float64_without_the_flag(solvable):
    with jax.enable_x64(False):
        result = js.linprog(**solvable)
    assert_agree(result, reference(**solvable))
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (type(result.x), result.x.dtype, type(result.fun)) == (np.ndarray, np.float64, float)
    assert result.nit > 0 and isinstance(result.message, str)


def test_sparse_and_dense_matrices_mix(solvable):
    mixed = solvable | {"A_ub": sp.coo_matrix(solvable["A_ub"])}
    assert_agree(js.linprog(**mixed), reference(**solvable))


@pytest.mark.parametrize(
    "bounds",
    [None, [], (1, 2), [(1, 2)], [[1], [2]], np.array([[1, np.inf], [2, 3]]), (None, 1), (2, 1)],
    ids=repr,
)
def test_forms_of_bounds_with_no_rows(bounds):
    assert_agree(js.linprog([1, 2], bounds=bounds), reference(c=[1, 2], bounds=bounds))


def test_scipy_bounds_object():
    assert_allclose(js.linprog([1, -2], bounds=scipy.optimize.Bounds(1, [2, 3])).x, [1, 3])


def test_options_and_a_start(solvable):
    stopped = js.linprog(**solvable, method="highs", options={"maxiter": 1, "presolve": False})
    assert (stopped.status, stopped.success, stopped.x.shape) == (1, False, (N,))
    loose = js.linprog(**solvable, options={"primal_feasibility_tolerance": 0.1})
    tight = js.linprog(**solvable, options={"tol": 1e-12}, x0=np.zeros(N))
    assert loose.nit < tight.nit
    assert tight.fun == pytest.approx(reference(**solvable).fun, rel=1e-10)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="mip_rel_gap"):
        js.linprog(**solvable, options={"mip_rel_gap": 0.1})


@pytest.mark.parametrize(
    "change",
    [
        {"c": []},
        {"c": [np.inf] * N},
        {"c": np.ones((2, 3))},
        {"c": ["one"] * N},
        {"A_ub": np.ones((5, N + 1))},
        {"A_ub": np.full((5, N), 1j)},
        {"A_eq": sp.csr_array(np.full((2, N), np.nan))},
        {"b_ub": None},
        {"b_eq": [1, None]},
        {"bounds": [(0, 1)] * (N - 1)},
        {"x0": [0]},
        {"integrality": 1},
        {"callback": print},
    ],
    ids=lambda change: next(iter(change)),
)
def test_bad_input_is_named(change, solvable):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=f"^`?{[*change][0]}`? "):
        js.linprog(**solvable | change)


def test_the_result_has_every_field_of_scipy(solvable):
    ours, theirs = js.linprog(**solvable), reference(**solvable, integrality=0)
    assert theirs.keys() <= ours.keys()
    for field in "mip_node_count", "mip_dual_bound", "mip_gap":
        assert ours[field] == theirs.get(field, 0)

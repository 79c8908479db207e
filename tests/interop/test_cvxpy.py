"""The CVXPY back end, on the standard solver tests that CVXPY ships and against Clarabel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

from jaxsaddle.interop.cvxpy import JaxSaddle  # noqa: E402

STANDARD = {
    name: getattr(suite, name)
    for suite in ("StandardTestLPs", "StandardTestQPs", "StandardTestInfeasibleProblems")
    for suite in [getattr(standard, suite, None)]
    for name in dir(suite)
    if name.startswith(("test_lp", "test_qp")) and name != "test_lp_7"
}


@pytest.mark.parametrize("name", STANDARD)
def test_standard_cases(name):
    STANDARD[name](solver=JaxSaddle())


def test_the_ill_posed_standard_case():
    """CVXPY's own test of it does nothing unless SDPA is installed."""
    case = standard.lp_7()
    case.solve(JaxSaddle())
    case.verify_objective(places=4)


@pytest.fixture
def portfolio():
    rng = np.random.default_rng(0)
    factors, returns = rng.normal(size=(8, 6)), cp.Parameter(6, value=4 * rng.normal(size=6))
    x = cp.Variable(6, bounds=[0, 0.5])
    objective = cp.Maximize(returns @ x - cp.quad_form(x, factors.T @ factors) + 3)
    return cp.Problem(objective, [cp.sum(x) == 1, x[:3] >= 0.1])


def test_values_and_duals_agree_with_clarabel(portfolio):
    def answer(solver):
        value = portfolio.solve(solver=solver)
        duals = [constraint.dual_value for constraint in portfolio.constraints]
        return np.hstack([value, portfolio.variables()[0].value, *duals])

    expected = answer(cp.CLARABEL)
    assert_allclose(answer(JaxSaddle()), expected, atol=1e-5)
    assert (portfolio.status, portfolio.solver_stats.solver_name) == (cp.OPTIMAL, "JAXSADDLE")


def test_one_step_is_enough_only_from_the_last_answer(portfolio):
    optimum = portfolio.solve(solver=JaxSaddle(), tol=1e-11)
    assert portfolio.solve(solver=JaxSaddle(), max_steps=1) == pytest.approx(optimum)
    assert portfolio.status == cp.OPTIMAL
    with pytest.warns(UserWarning, match="inaccurate"):
        portfolio.solve(solver=JaxSaddle(), max_steps=1, warm_start=False)
    assert portfolio.status == cp.USER_LIMIT


def test_a_side_that_nothing_meets_is_infeasible():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= np.inf])
    problem.solve(solver=JaxSaddle())
    assert problem.status == cp.INFEASIBLE


def test_other_problems_are_refused():
    for objective in cp.norm(cp.Variable(2) - 1), cp.abs(cp.Variable(integer=True)):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(objective)).solve(solver=JaxSaddle())

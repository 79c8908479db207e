"""The gallery's problems, against closed forms and independent solvers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

from examples import gallery, kl_ball, lasso, max_cut, poker, portfolio, spectrum, transport


def solved(example):
    solve, draw = gallery.PICTURES[example]
    sol = solve()
    assert sol.success and getattr(sol, "max_violation", 0) < 1e-6
    assert np.ptp(gallery.picture(draw, sol)) > 0
    return sol


@pytest.mark.long
def test_portfolio():
    """The worst risk is the least ⟨S, estimate⟩ + ⟨|S|, doubt⟩ over S ⪰ wwᵀ."""
    block = cp.Variable((7, 7), PSD=True)
    S, w = block[:6, :6], block[:6, 6]
    risk = cp.sum(cp.multiply(portfolio.ESTIMATE, S) + cp.multiply(portfolio.DOUBT, cp.abs(S)))
    limits = [block[6, 6] == 1, w >= 0, w <= 0.3, cp.sum(w) == 1, portfolio.SECTORS @ w <= 0.4]
    value = cp.Problem(cp.Minimize(5 * risk - portfolio.RETURNS @ w), limits).solve("CLARABEL")
    assert solved(portfolio).value == pytest.approx(value, abs=1e-6)


@pytest.mark.long
def test_kl_ball():
    """The dual is smooth in the weights and the temperature, which is the multiplier."""

    def dual(v):
        w, temperature = v[:3], np.exp(v[3])
        losses = np.logaddexp(0, -kl_ball.SIGNED @ w)
        worst = scipy.special.logsumexp(losses / temperature, b=1 / kl_ball.N) + kl_ball.RADIUS
        return temperature * worst + 0.05 * w @ w

    best, sol = scipy.optimize.minimize(dual, np.zeros(4), tol=1e-8), solved(kl_ball)
    assert sol.value == pytest.approx(best.fun, abs=1e-6)
    assert sol.multipliers.y.ineq == pytest.approx(np.exp(best.x[3]), rel=1e-3)


@pytest.mark.long
def test_poker():
    assert solved(poker).value == pytest.approx(1 / 18, abs=1e-6)


def test_transport():
    plan = np.exp(-transport.COST / transport.WEIGHT)
    for _ in range(2000):
        plan *= (transport.SUPPLY / plan.sum(1))[:, None]
        plan *= transport.DEMAND / plan.sum(0)
    sol = solved(transport)
    np.testing.assert_allclose(sol.x, plan, atol=1e-7)
    value = np.sum(plan * (transport.COST + transport.WEIGHT * np.log(plan)))
    assert sol.value == pytest.approx(value, abs=1e-6)


def test_max_cut():
    assert solved(max_cut).value == pytest.approx(2.5 * (1 + np.cos(np.pi / 5)), abs=1e-6)


def test_spectrum():
    sol = solved(spectrum)
    np.testing.assert_allclose(sol.x, spectrum.TONES, atol=1e-6)
    assert sol.value == pytest.approx(3 + 2**0.5, abs=1e-6)
    assert sol.multipliers.eq.dtype == complex and sol.violations.eq.dtype == float


def test_lasso():
    w = cp.Variable(10)
    fit = cp.Minimize(cp.mean(cp.abs(lasso.A @ w - lasso.b)) + 0.25 * cp.norm1(w))
    value, sol = cp.Problem(fit).solve("CLARABEL"), solved(lasso)
    assert sol.value == pytest.approx(value, abs=1e-6)
    assert np.array_equal(sol.x == 0, abs(w.value) < 1e-6)

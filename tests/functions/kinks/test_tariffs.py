"""Sums of kinks that cancel in part, with prices that are data."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from tests.functions.kinks.test_reading import STARTS, WIDTHS
from tests.functions.kinks.test_solving import QUICK, A, b

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
relu, long = jax.nn.relu, lambda *values: pytest.param(*values, marks=pytest.mark.long)
TARGET, PRICES = np.array([-1, 0.5, 1.5, 2.5, 3.5, 5, 7.0]), np.array([1.0, 2, 4])


def by_entry(x, p):
    return jnp.sum(p[0] * jnp.clip(x, 0, 1) + p[1] * jnp.clip(x - 1, 0, 1) + p[2] * relu(x - 2))


def by_sums(x, p):
    return p[0] * x.clip(0, 1).sum() + p[1] * (x.clip(1, 2) - 1).sum() + p[2] * relu(x - 2).sum()


def along_an_axis(x, p):
    return jnp.sum(p[:, None] * jnp.clip(x - STARTS[:, None], 0, WIDTHS[:, None]))


@pytest.mark.parametrize("tiers", [along_an_axis, long(by_entry), long(by_sums)])
def test_the_answer_and_its_derivative_under_a_price_by_tiers(tiers):
    """An entry rests at the start of a tier, or is its target less the price of its tier."""

    def answer(prices):
        f = lambda x: jnp.sum((x - TARGET) ** 2) / 2 + tiers(x, prices)
        return js.minimize(f, np.zeros(7), tol=1e-10, **QUICK).x

    x, change = jax.jit(lambda p: jax.jvp(answer, (p,), (np.array([1.0, 10, 100]),)))(PRICES)
    np.testing.assert_allclose(x, [-1, 0, 0.5, 1, 1.5, 2, 3], atol=1e-8)
    np.testing.assert_allclose(change, [0, 0, -1, 0, -10, 0, -100], atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("sell", [0.5, -2.0])
def test_a_bill_for_buying_and_selling_as_the_maximisers_constraint(sell):
    buy, sell, v = 1 + np.abs(b), np.full(len(b), sell), cp.Variable(A.shape[1])
    costs = cp.maximum(cp.multiply(buy, A @ v), cp.multiply(sell, A @ v))
    best = cp.Problem(cp.Maximize(20 * cp.sum(v) - cp.sum_squares(v)), [cp.sum(costs) <= 3])

    def bill(y):
        r = A @ y
        return buy @ relu(r) - sell @ relu(-r) - 3

    L, Y = lambda _, y: 20 * y.sum() - y @ y, js.sets.Constraints(bill)
    sol = js.solve(L, None, np.zeros(v.size), Y=Y, **QUICK)
    assert sol.success
    np.testing.assert_allclose(sol.value, best.solve("CLARABEL"), rtol=1e-6)


def test_a_kink_whose_data_have_the_wrong_sign_is_named():
    run = js.init(lambda x, _, c: x @ x + c @ jnp.abs(x), np.ones(2), None, args=-np.ones(2))
    (note,) = run.solution.kinks
    assert "wrong sign" in note and f"{__file__}:" in note


@pytest.mark.long
def test_a_power_spelled_with_a_root_starts_at_zero():
    sol = js.minimize(lambda x: jnp.abs(x) * jnp.sqrt(jnp.abs(x)) - 3 * x, 0.0, **QUICK)
    assert sol.success and abs(sol.x - 4) < 1e-6


def test_a_bill_whose_two_shifts_are_copies():
    buy, sell = 1 + np.abs(b), np.full(len(b), 0.5)
    bill = lambda x, _: buy @ relu(x - b) - sell @ relu(b.copy() - x)
    assert "Left" not in js.explain(bill, np.zeros(len(b)))

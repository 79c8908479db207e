"""A linear objective under a curved constraint, whose multiplier starts at zero."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsaddle as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
rng = np.random.default_rng(0)
LOSSES, GAINS = rng.normal(size=(40, 6)), rng.normal(size=6) / 10
# Each in JAX and in CVXPY.
RISKS = [
    (lambda v: jax.nn.logsumexp(30 * v) / 30, lambda v: cp.log_sum_exp(30 * v) / 30),
    (lambda v: jax.nn.softplus(v).mean(), lambda v: cp.mean(cp.logistic(v))),
    (lambda v: optax.huber_loss(v, delta=0.1).sum(), lambda v: cp.sum(cp.huber(v, 0.1)) / 2),
    (lambda v: jnp.exp(v).mean() / 3, lambda v: cp.mean(cp.exp(v)) / 3),
]


def L(x, y, losses, gains, index):
    return y * (jax.lax.switch(index, [risk for risk, _ in RISKS], losses @ x) - 1) - gains @ x


def solve(losses, gains, index, x0=0.0, y0=0.0, **options):
    start, args = (x0 + np.zeros(6), np.float64(y0)), (losses, gains, np.int32(index))
    return js.solve(L, *start, None, js.sets.NonNegative(), args, **options)


@pytest.mark.parametrize("index", range(len(RISKS)))
def test_the_first_steps_do_not_throw_x_beyond_the_constraint(index):
    x = cp.Variable(6)
    limit = [RISKS[index][1](LOSSES @ x) <= 1]
    exact = cp.Problem(cp.Minimize(-GAINS @ x), limit).solve("CLARABEL")
    sol = solve(LOSSES, GAINS, index)
    assert sol.success
    np.testing.assert_allclose(sol.value, exact, rtol=1e-5)


# Along the ray of ones, five losses stay zero, the others fall, and the gain rises.
OPEN = LOSSES - LOSSES.mean(1, keepdims=True) - (np.arange(40) >= 5)[:, None]
RISING = GAINS - GAINS.mean() + 0.1


def test_no_point_on_a_ray_passes_where_the_probes_nearly_overflow():
    assert not solve(OPEN, RISING, 3, max_steps=3000).success
    assert not solve(OPEN, RISING, 3, 1e8, 1.0, max_steps=0).success


def test_no_point_on_a_ray_passes_under_a_huge_multiplier():
    inside = np.linalg.lstsq(OPEN[:5], np.full(5, -20.0))[0]
    for distance, y0 in itertools.product((1e10, 1e11, 1e12), (1e7, 1e8, 1e9, 1e10)):
        assert not solve(OPEN, RISING, 1, distance + inside, y0, max_steps=700).success


# They add up to zero but for rounding, so at zero the constraints below have no slope.
CENTRED = LOSSES - LOSSES.mean(0)


@pytest.mark.parametrize("bias", [0, 1e-4])
def test_a_start_at_the_centre_of_a_constraint(bias):
    """The first constraint has an edge, and the second overflows."""

    def limit(x, losses, index):
        growth = lambda v: -jnp.log(1 - v).mean() - 0.3
        return jax.lax.cond(index, lambda v: jnp.exp(v).mean() - 2, growth, losses @ x)

    losses, x = CENTRED + bias * LOSSES.mean(0), cp.Variable(6)
    limits = -cp.mean(cp.log(1 - losses @ x)) <= 0.3, cp.mean(cp.exp(losses @ x)) <= 2
    for index, exact in enumerate(limits):
        args = losses, np.bool_(index)
        sol = js.minimize(lambda x, *_: GAINS @ x, np.zeros(6), limit, args=args, max_steps=1000)
        best = cp.Problem(cp.Minimize(GAINS @ x), [exact]).solve("CLARABEL")
        assert sol.success and sol.value == pytest.approx(best, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 4, 10])
def test_multipliers_catch_up_with_an_x_that_runs_through_its_constraints(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(100)
    rows = rng.normal(size=(20, 20, 100))
    mixing, costs = np.eye(100) + 0.3 * rng.normal(size=(100, 100)), rng.normal(size=100)
    limits = lambda x: jax.nn.logsumexp(rows @ mixing @ x, -1) - 3.5
    sol = js.minimize(lambda x: costs @ x, np.zeros(100), limits, max_steps=3000)
    objective = cp.Minimize(np.linalg.solve(mixing.T, costs) @ x)
    exact = cp.Problem(objective, [cp.log_sum_exp(v @ x) <= 3.5 for v in rows]).solve("CLARABEL")
    assert sol.success and sol.value == pytest.approx(exact, rel=1e-5)


@pytest.mark.long
def test_a_multiplier_beyond_the_range_of_float32_units_passes_only_if_it_is_right():
    losses, gains, x = LOSSES.astype(np.float32), GAINS.astype(np.float32), cp.Variable(6)
    exact = cp.Problem(cp.Minimize(GAINS @ x), [RISKS[3][1](LOSSES @ x) <= 1]).solve("CLARABEL")
    L = lambda x, y, unit: gains @ x + unit * y * (RISKS[3][0](losses @ x) - 1)
    for power in -30, -24, -22, -12, 12, 22, 24, 30:
        start, unit = (np.zeros(6, np.float32), np.float32(0)), np.float32(10.0**power)
        sol = js.solve(L, *start, None, js.sets.NonNegative(), unit, max_steps=2000)
        assert sol.success or abs(power) > 17
        assert not sol.success or gains @ sol.x == pytest.approx(exact, rel=1e-3)

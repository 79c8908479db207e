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

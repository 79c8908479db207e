"""The duality gap as a certificate."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js

rng = np.random.default_rng(0)
A, p = rng.normal(size=(3, 4)), np.array([0.5, 1.0, 4.0, 20.0])
X, Y = js.sets.Box(-1, 1), js.sets.Simplex()


def L(x, y, kink):
    return p @ x**2 / 2 + kink * jnp.abs(x).sum() + y @ A @ x


def exact_gap(x, y, kink):
    pull = -A.T @ y
    best = np.clip(np.sign(pull) * np.maximum(abs(pull) - kink, 0) / p, -1, 1)
    return float(L(x, np.eye(3)[np.argmax(A @ x)], kink) - L(best, y, kink))


@pytest.mark.parametrize("seed", range(5))
def test_it_bounds_the_gap_after_any_number_of_steps_and_is_tight_when_smooth(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-1, 1, 4), rng.dirichlet(np.ones(3))
    for kink in (0.7, 0.0):
        bounds = [js.duality_gap(L, x, y, X, Y, (kink,), max_steps=k) for k in (0, 3, 1000)]
        assert bounds[0] >= bounds[1] >= bounds[2] >= exact_gap(x, y, kink) - 1e-12
    assert float(bounds[2]) == pytest.approx(exact_gap(x, y, 0.0), rel=1e-6)


def test_a_point_outside_its_set_has_no_certificate():
    assert js.duality_gap(L, np.zeros(4), np.zeros(3), X, Y, (0.0,)) == np.inf


def test_a_term_counts():
    g, y = np.array([1.0, 2.0, 0.5]), np.array([0.2, 0.3, 0.5])
    gap = js.duality_gap(lambda _, y: g @ y, (), y, Y=js.sets.Entropy())
    assert float(gap) == pytest.approx(np.log(np.exp(g).sum()) - g @ y + y @ np.log(y))


def test_an_unbounded_set_is_refused_by_name():
    with pytest.raises(ValueError, match="duality_gap needs compact sets, but Y is a NonNegative"):
        js.duality_gap(L, np.zeros(4), np.zeros(3), X, js.sets.NonNegative(), (0.0,))

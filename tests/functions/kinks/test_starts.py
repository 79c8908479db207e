"""Starts at which L or its gradient is not finite, such as zeros for a logarithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import entr

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import kinks
from jaxsaddle.sets import Box, NonNegative, PSDCone, Simplex

rng = np.random.default_rng(0)
C, ZEROS = np.array([1.0, 1.5, 2.0]), np.zeros(3)
S = np.array([[2.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
FACES = rng.normal(size=(40, 3))
SIDES = FACES @ [300, -200, 50] + rng.uniform(0, 1, 40)
FEATURES = np.c_[np.ones(50), rng.normal(size=(50, 2)) * [0.01, 100]]


def through_eigenvalues(function, M):
    values, vectors = jnp.linalg.eigh(M)
    return (vectors * function(values)) @ vectors.T


def summed_in_a_loop(x):
    return jax.lax.scan(lambda total, v: (total - jnp.log(v), None), 0.0, x)[0]


def first_point(f, x0, X=None):
    problem, start = kinks.lift(*pose(lambda x, _: f(x), x0, None, X, None, ()), "auto")
    return problem, start._replace(x=problem.X.confine(start.x))


UNDEFINED = {
    "log": (lambda x: -jnp.log(x).sum(), ZEROS, None),
    "negative side": (lambda x: -jnp.log(-x).sum(), ZEROS, Box(-5, 0)),
    "both ends": (lambda x: -jnp.log(x).sum() - jnp.log1p(-x).sum(), [0.0, 1, 0.5], Box(0, 1)),
    "vertex": (lambda x: (1 / x).sum(), [1.0, 0, 0], Simplex()),
    "entropy": (lambda x: -entr(x).sum(), ZEROS, None),
    "narrow": (lambda x: -jnp.log(x - 1).sum() - jnp.log(1.001 - x).sum(), ZEROS, None),
    "far polytope": (lambda x: -jnp.log(SIDES - FACES @ x).sum(), ZEROS, None),
    "cone of rates": (lambda w: -jnp.log(FEATURES @ w).sum(), ZEROS, None),
    "norm inside": (lambda x: -jnp.log(x[0] - jnp.linalg.norm(x[1:] - 1)), ZEROS, None),
    "product": (lambda x: -(jnp.prod(x) ** 0.02), np.zeros(50), NonNegative()),
    "matrix": (lambda K: -jnp.linalg.slogdet(K)[1], np.zeros((4, 4)), PSDCone()),
    "pencil": (lambda x: -jnp.linalg.cholesky(jnp.diag(x) - S).trace(), ZEROS, None),
    "equal eigenvalues": (lambda M: (S * through_eigenvalues(jnp.exp, M)).sum(), np.eye(3), None),
    "in a loop": (summed_in_a_loop, np.zeros(200), None),
}


@pytest.mark.parametrize("name", UNDEFINED)
def test_the_first_point_lies_in_the_domain(name):
    f, x0, X = UNDEFINED[name]
    is_finite = lambda pair: all(np.isfinite(v).all() for v in jax.tree.leaves(pair))
    assert not is_finite(jax.value_and_grad(f)(jnp.asarray(x0)))
    problem, start = first_point(f, x0, X)
    assert is_finite((problem.value(start), problem.gradient(start)))


def test_a_start_in_the_domain_stays_and_so_do_variables_that_have_no_edge():
    f = lambda z: -jnp.log(z[0]).sum() + z[1] @ z[1]
    inside = np.array([1e-30, 1, 2])
    for move in first_point, lambda f, z: (None, jax.jit(lambda z: first_point(f, z)[1])(z)):
        np.testing.assert_array_equal(move(f, (inside, C))[1].x, (inside, C))
        np.testing.assert_array_equal(move(f, (ZEROS, C))[1].x[1], C)


def test_a_jump_that_cannot_be_left_does_not_end_the_search():
    f = lambda x: -jnp.log(x[1]) - jax.nn.relu(x[0])
    problem, start = first_point(f, np.zeros(2), Box(0, np.array([0, 1.0])))
    assert np.isfinite(problem.value(start))


def test_a_guard_too_small_for_float32_is_an_edge():
    with jax.enable_x64(False):
        f = lambda x: C @ x - jnp.log(x + 1e-30).sum()
        sol = js.minimize(f, ZEROS.astype("float32"), X=NonNegative())
    assert sol.success
    np.testing.assert_allclose(sol.x, 1 / C, rtol=1e-3)


def test_the_way_in_crosses_no_pole():
    """Beyond 0.01 the formula is finite and convex, and has a minimum that is not meant."""
    sol = js.minimize(lambda x: (x * 100 + 1e-6 / (0.01 - x) ** 2 - jnp.log(x)).sum(), ZEROS - 1)
    slope = lambda x: 100 + 2e-6 / (0.01 - x) ** 3 - 1 / x
    assert sol.success
    np.testing.assert_allclose(sol.x, scipy.optimize.brentq(slope, 1e-4, 0.0099), rtol=1e-6)


def test_an_empty_domain_ends_nonfinite_at_the_start():
    with pytest.warns(js.ConvergenceWarning):
        sol = js.minimize(lambda x: -jnp.log(x - 1).sum() - jnp.log(0.5 - x).sum(), ZEROS)
    assert sol.status == js.Status.nonfinite
    np.testing.assert_array_equal(sol.x, ZEROS)


def test_an_edge_in_a_constraint():
    sol = js.minimize(lambda x: C @ x, ZEROS, ineq=lambda x: (1 / x).sum() - 1)
    assert sol.success
    np.testing.assert_allclose(sol.x, np.sqrt(C).sum() / np.sqrt(C), rtol=1e-6)


def test_a_contest_from_no_effort():
    losses = [lambda a, b: a - a / (a + b), lambda a, b: b - b / (a + b)]
    sol = js.nash(losses, [0.0, 0.0], NonNegative())
    assert sol.success
    np.testing.assert_allclose(sol.x, 0.25, rtol=1e-6)


def test_a_batch_of_starts_has_derivatives():
    total = lambda c, x0: js.minimize(lambda x: c @ x + (1 / x).sum(), x0).x.sum()
    slopes = jax.vmap(jax.grad(total), (None, 0))(C, np.array([ZEROS, C, [0, 1, 0]]))
    np.testing.assert_allclose(slopes, np.tile(-(C**-1.5) / 2, (3, 1)), rtol=1e-6)

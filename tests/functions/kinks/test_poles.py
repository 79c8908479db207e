"""Formulas that are finite again beyond the edge of their domain, as 1/u is."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import kinks
from tests.functions.kinks.test_solving import QUICK

COSTS, NEEDS = np.array([400.0, 30.0, 900.0]), np.array([1.0, 0.2, 4.0])
slogdet, solve = jnp.linalg.slogdet, jnp.linalg.solve
matrix = lambda x, n: jnp.diag(jnp.resize(x, n)) + 0.1

# Each is convex for a positive x, and finite at BEYOND.
INSIDE, BEYOND = np.array([1.0, 2.0, 3.0]), np.array([-1.5, -0.7, 3.0])
FENCED = [
    lambda x: NEEDS @ (1 / x),
    lambda x: jnp.sum(x**-2),
    lambda x: jnp.sum(x ** jnp.asarray(-np.ceil(NEEDS))),
    lambda x: jnp.sum((5 - x) / x),
    lambda x: jnp.exp(x[2]) / x[0],
    lambda x: jnp.sum((x[1:] - 1) ** 2) / x[0],
    lambda x: x[0] * jax.nn.logsumexp(x[1:] / x[0]),
    lambda x: 1 / (x[0] * x[1]),
    lambda x: jnp.max(1 / x),
    lambda x: -jnp.log(jnp.prod(x)),
    lambda x: -jnp.sqrt(x[0] * x[1]),
    lambda x: -jnp.log(jnp.abs(x)).sum(),
    lambda x: gammaln(x).sum(),
    lambda x: -slogdet(matrix(x, 5))[1],
    lambda x: -slogdet(-matrix(x, 2))[1],
    lambda x: -jnp.log(jnp.linalg.det(matrix(x, 3))),
    lambda x: jnp.trace(jnp.linalg.inv(matrix(x, 4))),
    lambda x: NEEDS @ solve(matrix(x, 3), NEEDS),
]
# These have no pole on the way there.
OPEN = [
    lambda x: jnp.sum(jnp.expm1(x) / x),
    lambda x: jnp.sum(jnp.expm1(x) * x**-1),
    lambda x: jnp.sum(((2 + x) ** 4 - 16) / x),
    lambda x: jnp.sum(x**4 / x**2),
    lambda x: jnp.where(x > 1, 1 / x, 2 - x).sum(),
    lambda x: jnp.sum((x > 1) * (1 / x) + (x <= 1) * (2 - x)),
    lambda x: np.array([0, 0, 1.0]) @ x**-2,
    lambda x: jnp.sum(np.array([0, 0, 1.0]) / x),
    lambda x: (1 / x)[2],
    lambda x: jnp.sum(x ** np.array([0, 2.0, -1])),
    lambda x: NEEDS @ solve(jnp.diag(x) + 3 * np.tri(3, k=-1), NEEDS),
    lambda x: NEEDS[:2] @ solve(jnp.array([[x[0], 3], [3, 0]]), NEEDS[:2]),
]


def as_solved(f):
    problem, start = kinks.lift(*pose(lambda x, _: f(x), INSIDE, None, None, None, ()), "auto")
    own = lambda player: jax.tree.leaves(player)[0]
    return jax.jit(lambda x: problem.function(eqx.tree_at(own, start.x, x), start.y))


@pytest.mark.parametrize("f", FENCED)
def test_the_far_side_of_a_pole_is_outside_the_domain(f):
    solved = as_solved(f)
    assert np.isfinite(f(BEYOND)) and np.isnan(solved(BEYOND)) and np.isfinite(solved(INSIDE / 9))


@pytest.mark.parametrize("f", OPEN)
def test_a_pole_that_is_masked_or_cancelled_may_be_crossed(f):
    np.testing.assert_allclose(as_solved(f)(BEYOND), f(BEYOND), equal_nan=False)


def orders(x, _, costs):
    return costs @ x + jnp.sum(NEEDS / x)


@pytest.mark.long
def test_each_member_of_a_batch_keeps_its_own_side_and_has_derivatives():
    L = lambda x, _, scale: scale * orders(x, None, COSTS)
    fit = lambda start, costs: js.solve(orders, start, None, args=costs, **QUICK).x
    exact = np.sqrt(NEEDS / COSTS)
    x, slope = jax.jit(lambda c: jax.jvp(lambda c: fit(np.ones(3), c), (c,), (c,)))(COSTS)
    np.testing.assert_allclose([x, slope], [exact, -exact / 2], rtol=1e-6)
    signed = jax.vmap(lambda s: js.solve(L, s * np.ones(3), None, args=s, **QUICK).x)
    np.testing.assert_allclose(signed(np.array([1.0, -1.0])), [exact, -exact], rtol=1e-6)


def test_a_run_is_fenced_and_has_the_arrays_that_it_had_without(tmp_path):
    begin = lambda kinks: js.init(orders, np.ones(3), None, args=COSTS, kinks=kinks, **QUICK)
    eqx.tree_serialise_leaves(tmp_path / "run.eqx", begin("keep"))
    run = eqx.tree_deserialise_leaves(tmp_path / "run.eqx", begin("auto"))
    js.save(tmp_path / "run", js.step(run, 20))
    sol = js.step(js.load(tmp_path / "run", begin("auto")), 2000).solution
    assert sol.success
    np.testing.assert_allclose(sol.x, np.sqrt(NEEDS / COSTS), rtol=1e-6)


@pytest.mark.long
def test_a_matrix_inverse_in_a_constraint_whose_multiplier_starts_at_zero():
    rng = np.random.default_rng(0)
    shapes, costs = rng.normal(size=(6, 5, 5)), rng.normal(size=6)
    shapes += shapes.transpose(0, 2, 1)
    shapes -= np.eye(5) * np.trace(shapes, 0, 1, 2)[:, None, None] / 5  # So x is bounded.
    limit = lambda x: jnp.trace(jnp.linalg.inv(np.eye(5) + jnp.tensordot(x, shapes, 1))) - 8
    sol, x = js.minimize(lambda x: costs @ x, np.zeros(6), limit, **QUICK), cp.Variable(6)
    inside = cp.tr_inv(np.eye(5) + sum(x[k] * shapes[k] for k in range(6))) <= 8
    exact = cp.Problem(cp.Minimize(costs @ x), [inside]).solve("CLARABEL")
    assert sol.success and sol.value == pytest.approx(exact, rel=1e-6)


def test_explain_names_a_pole_unless_the_set_rules_it_out():
    assert f"`division` at {__file__}" in js.explain(orders, np.ones(3), args=COSTS)
    assert "division" not in js.explain(orders, np.ones(3), X=js.sets.NonNegative(), args=COSTS)


@pytest.mark.parametrize(
    "f", [lambda x: -1 / (x - 5), lambda x: (x - 5) ** -2, lambda x: 1 / (x - 5)]
)
def test_a_negative_start_is_held_only_where_the_other_side_cannot_be_convex(f):
    assert np.isnan(as_solved(lambda x: f(x).sum())(INSIDE + 5)) == (f(6.0) < 0)

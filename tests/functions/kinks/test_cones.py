"""Kinks that are weighed by multipliers of their own, whose cone stands for both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigvalsh, norm

import jaxsaddle as js
from jaxsaddle.core.problem import Point
from jaxsaddle.functions.graph import evaluate
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import kinks
from jaxsaddle.functions.rewrite.kinks.forms import inputs
from jaxsaddle.functions.rewrite.kinks.kinds import Maximum
from jaxsaddle.sets import Box, Constraints, NonNegative
from tests.functions.kinks.test_solving import FirstStage

rng = np.random.default_rng(0)
A, c = rng.normal(size=(4, 4)), rng.random(4) + 0.5


def rows(x):
    return norm(x - A, axis=1)


@pytest.mark.parametrize(
    ("L", "forms"),
    [
        (lambda x, y: y @ (c * rows(x) - x), "cone"),
        (lambda x, y: 3 * jnp.sum(c * (y / c**2) * jnp.abs(A @ x)) - y @ y, "cone"),
        (lambda x, y: y @ (1 - (x * A).min(0)), "cone"),
        (lambda x, y: y @ jnp.maximum(x**2, A @ x), "cone"),
        (lambda x, y: y @ eigvalsh(x[:, None, None] * (A + A.T) + jnp.diag(c))[:, -1], "cone"),
        (lambda x, y: jnp.sum(y.reshape(2, 2) * jnp.abs(x.reshape(2, 2) - 1)), "cone"),
        (lambda x, y: y @ (rows(x) + jnp.abs(x)), "cone epigraph"),
        (lambda x, y: y @ rows(x) - jnp.abs(y).sum(), "epigraph term"),
        (lambda x, y: y @ rows(x) + rows(x).sum(), "epigraph"),
        (lambda x, y: y @ (norm(x) + A @ x), "epigraph"),
        (lambda x, y: y[::-1] @ rows(x), "epigraph"),
        (lambda x, y: (y + 1) @ rows(x), "epigraph"),
        (lambda x, y: y @ jnp.exp(rows(x)), "epigraph"),
        (lambda x, y: jnp.sum(y[:, None] * jnp.abs(x)), "epigraph"),
        (lambda x, y: y @ jnp.abs(x.reshape(2, 2)).ravel("F"), "epigraph"),
    ],
)
def test_the_form_and_that_the_kinks_own_slope_gives_the_function_back(L, forms):
    problem, start = kinks.lift(*pose(L, np.zeros(4), np.ones(4), None, NonNegative(), ()), "auto")
    function, plan = problem.function, problem.function.plan
    assert " ".join(lift.form.name for lift in plan.lifts) == forms
    np.testing.assert_allclose(kinks.unlift(problem, start)[1].y, 1)
    if forms != "cone":
        return
    x, y, (lift,) = np.cos(np.arange(4.0)), c[::-1], plan.lifts
    (u,) = evaluate(lift.node.inputs, inputs(plan, function.function, Point(x, y)))
    s = jax.grad(lambda u: lift.form.kind.value(u).sum())(u)
    q = lift.form.kind.in_cone(s[..., 0] if isinstance(lift.form.kind, Maximum) else s)
    q = (q.reshape(4, -1) * y[:, None]).reshape(1, *q.shape)
    found = jax.jit(jax.value_and_grad(function))(x, (None, (q,)))
    np.testing.assert_allclose(np.hstack(found), np.hstack(jax.jit(jax.value_and_grad(L))(x, y)))


def test_multipliers_with_an_upper_bound_have_no_cone():
    L, ones = lambda x, y: y @ rows(x), np.ones(4)
    assert "cone form, in which y gains 16" in js.explain(L, ones, ones, Y=NonNegative())
    assert "epigraph form" in js.explain(L, ones, ones, Y=Box(0, 1))


def test_constraints_of_both_players_with_their_multipliers_and_derivatives():
    """Each player wants a point of a ball, whose radius is one over `weight`."""
    target = np.array([3.0, 4.0])

    def solve(weight):
        X = Constraints(lambda x: weight * norm(x) - 1)
        Y = Constraints(lambda y: weight * jnp.abs(y) - 1) & js.sets.L1(0.5)
        L = lambda x, y: (jnp.sum((x - target) ** 2) - jnp.sum((y + target) ** 2)) / 2
        sol = js.solve(L, np.zeros(2), np.zeros(2), X, Y, solver=FirstStage())
        return jnp.r_[sol.x, sol.y, sol.multipliers.x.ineq, sol.multipliers.y.ineq]

    def exact(w):
        return jnp.r_[target / 5 / w, -1 / w, -1 / w, (jnp.r_[5, target - 0.5] - 1 / w) / w]

    found, wanted = (jax.jvp(f, (2.0,), (1.0,)) for f in (solve, exact))
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_a_weight_of_the_wrong_sign_a_conflict_and_a_constraint_at_its_apex():
    def solve(weight, level):
        ineq = lambda x, weight, level: weight * jnp.abs(x - 1) - level
        f, args = lambda x, *_: jnp.sum((x - 1.25) ** 2), (weight, level)
        return js.minimize(f, np.zeros(2), ineq, args=args, solver=FirstStage(), max_steps=2000)

    np.testing.assert_allclose(solve(2.0, 0.0).x, 1, atol=1e-7)
    conflict = solve(2.0, -0.1)
    assert conflict.status == js.Status.infeasible and (conflict.ray.ineq > 0).all()
    outside = solve(-2.0, -1.0)  # |x − 1| ≥ ½ is not convex.
    assert not outside.success or np.allclose(abs(outside.x - 1), 0.5)
    assert "wrong sign" in outside.kinks[0]

"""Derivatives of `solve`: closed forms, bad scaling, failure and unrolling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from benchmarks.saddle_problems import problems


def quartic(theta, **options):
    """min x⁴·scale/4 subject to x ≥ a, so x = a, y = scale·a³ and the value is scale·a⁴/4."""
    L = lambda x, y, scale: scale * x**4 / 4 + y * (theta[0] - x)
    zero = jnp.zeros((), theta.dtype)
    return js.solve(L, zero, zero, Y=js.sets.NonNegative(), args=(theta[1],), **options)


@pytest.mark.long
def test_reverse_mode_twice_matches_the_closed_form(quick_jit):
    def closed_form(theta):
        return theta[1] * theta[0] ** 3 + theta[1] * theta[0] ** 4 / 4

    def through_solve(theta):
        sol = quartic(theta)
        return sol.y + sol.value

    theta = jnp.array([2.0, 0.5])
    found = quick_jit(jax.jacrev(jax.grad(through_solve)))(theta)
    np.testing.assert_allclose(found, jax.hessian(closed_form)(theta), rtol=1e-6, atol=1e-7)


def test_a_hessian_where_the_linear_system_is_constant(quick_jit):
    """The answer is x = 2c/5, and y is not used."""
    L = lambda x, y, c: x * (x - c) + y * (x - y)
    found = quick_jit(jax.hessian(lambda c: js.solve(L, 0.0, 0.0, args=c).x ** 2))(9.0)
    np.testing.assert_allclose(found, 8 / 25, rtol=1e-6)


def test_only_the_point_takes_a_linear_solve():
    def program(field):
        return str(jax.make_jaxpr(jax.grad(lambda t: getattr(quartic(t), field)))(jnp.ones(2)))

    assert "linear_solve" in program("x")
    assert "linear_solve" not in program("value")


def test_a_failed_member_is_nan_unless_it_is_masked_out(quick_jit):
    """In float32. One member has NaN data and one has too few steps."""
    shifts, budgets = np.float32([1, np.nan, 2, 2]), np.array([5000, 5000, 5000, 1])

    def batch(theta):
        def member(shift, budget):
            sol = quartic(theta + shift * np.float32([1, 0]), max_steps=budget)
            return jnp.stack([sol.y, sol.value]), sol.success

        return jax.vmap(member)(shifts, budgets)

    @quick_jit
    def gradient(theta, weights):
        _, pullback, success = jax.vjp(batch, theta, has_aux=True)
        return pullback(weights)[0], success

    theta, weights = np.float32([0, 1]), np.float32([[1, 1], [0, 0], [1, 1], [0, 0]])
    found, success = gradient(theta, weights)
    assert success.tolist() == [True, False, True, False]
    np.testing.assert_allclose(found, [3 + 1 + 12 + 8, 1 + 1 / 4 + 8 + 4], rtol=1e-3)
    for member, output in np.ndindex(2, 2):
        used = weights.copy()
        used[2 * member + 1, output] = 1
        assert np.isnan(gradient(theta, used)[0]).all()


@pytest.mark.parametrize("name", [pytest.param("robust_raw", marks=pytest.mark.long), "quadratic"])
@pytest.mark.long
def test_badly_scaled_problems_match_central_differences(name, quick_jit):
    saddle, rng = problems()[name], np.random.default_rng(0)
    a, w = rng.standard_normal((2, saddle.x0.size))

    def first_order(s, x0, y0):
        def outputs(s):
            L = lambda x, y: saddle.L(x, y) + 1e-3 * s * (a @ x + x @ x)
            sol = js.solve(L, x0, y0, saddle.X, saddle.Y, tol=1e-11)
            return jnp.stack([w @ sol.x, sol.value]), (sol.x, sol.y)

        result, pullback, point = jax.vjp(outputs, s, has_aux=True)
        return (result, jax.vmap(pullback)(jnp.eye(2))[0]), point

    run = quick_jit(lambda s, z: jax.jvp(lambda s: first_order(s, *z), (s,), (1.0,), has_aux=True))
    (_, reverse), (forward, second), answer = run(1.0, (saddle.x0, saddle.y0))
    ahead, behind = (np.array(run(1.0 + h, answer)[0]) for h in (1e-3, -1e-3))
    slope, bend = (ahead - behind) / 2e-3
    np.testing.assert_allclose([forward, reverse, second], [slope, slope, bend], rtol=1e-5)
    # A start at the answer takes no steps, so it learns no metric to precondition with.
    np.testing.assert_allclose(run(1.0, answer)[1], [slope, bend], rtol=1e-5)


def test_a_warm_start_in_float32_with_units_far_apart(quick_jit):
    """In a box the metric is diagonal, and a warm start has no time to learn it."""
    rng = np.random.default_rng(0)
    M, c, w = (rng.standard_normal(shape, np.float32) for shape in [(40, 20), 20, 20])
    units, box = np.geomspace(1e-3, 1e3, 20, dtype=np.float32), js.sets.Box(-1e6, 1e6)
    start = np.linalg.solve(M.T @ M, c) / units

    def output(c):
        L = lambda x, y: jnp.sum((M @ (units * x)) ** 2) / 2 - c @ (units * x)
        return w @ (units * js.solve(L, start, (), box).x)

    found = quick_jit(jax.grad(output))(c)
    np.testing.assert_allclose(found, np.linalg.solve(M.T @ M, w), atol=1e-4)


def test_unrolling_differentiates_the_steps_that_were_taken(quick_jit):
    def run(theta, tol):
        sol = quartic(theta, tol=tol, max_steps=400, adjoint=js.UnrolledAdjoint())
        return sol.y, sol.steps

    gradient, theta = quick_jit(jax.value_and_grad(run, has_aux=True)), np.array([1.5, 2.0])
    for tol in 1e-10, 0.0:
        np.testing.assert_allclose(gradient(theta, tol)[1], [6 * 1.5**2, 1.5**3], rtol=1e-6)


def nearest_in_ball(radius):
    """The first entry of the point that is nearest to (3, 4), which is 0.6 times the radius."""
    f, ball = lambda x: jnp.sum((x - np.array([3, 4])) ** 2), lambda x: jnp.linalg.norm(x) - radius
    return js.minimize(f, np.zeros(2), ball, max_steps=400, adjoint=js.UnrolledAdjoint()).x[0]


def test_a_long_quadratic_solve_with_constraints_can_be_unrolled_in_reverse():
    assert jax.eval_shape(jax.grad(nearest_in_ball), 2.0).shape == ()


@pytest.mark.long
def test_the_unrolled_derivative_of_a_solve_with_constraints(quick_jit):
    found = quick_jit(jax.value_and_grad(nearest_in_ball))(2.0)
    np.testing.assert_allclose(found, [1.2, 0.6], rtol=1e-5)


def test_one_unrolled_step_of_the_published_method(quick_jit):
    """For L = xy the step is linear in the start: (x, y) ↦ (0.8x − 0.4y, 0.4x + 0.8y)."""

    def step(start):
        options = dict(solver=js.Classic(js.GradientStep(0.5)), adjoint=js.UnrolledAdjoint())
        sol = js.solve(lambda x, y: x * y, *start, max_steps=1, **options)
        return jnp.stack([sol.x, sol.y])

    np.testing.assert_allclose(quick_jit(jax.jacfwd(step))(jnp.ones(2)), [[0.8, -0.4], [0.4, 0.8]])


def test_wrong_options_are_named():
    with pytest.raises(ValueError, match="tol"):
        js.ImplicitAdjoint(tol=-1)
    with pytest.raises(TypeError, match="max_steps"):
        jax.jit(lambda n: quartic(jnp.ones(2), max_steps=n, adjoint=js.UnrolledAdjoint()))(5)

"""Derivatives of solves whose L stops gradients, or has parts with rules of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.tracing import has_stops

rng = np.random.default_rng(0)
M, B = rng.normal(size=(8, 3)), rng.normal(size=8)
NEXT, ZEROS = 0.3 * M + 0.1 * rng.normal(size=(8, 3)), np.zeros(3)


def danskin(x, b):
    """½‖Mx − b‖² as a maximum whose maximiser is held."""
    held = stop_gradient(M @ x - b)
    return held @ (M @ x - b) - held @ held / 2


def temporal_difference(x, b):
    return jnp.sum((M @ x - stop_gradient(b + NEXT @ x)) ** 2) / 2


@pytest.mark.parametrize(
    "f",
    [
        danskin,
        jax.jit(jax.checkpoint(danskin)),
        lambda x, b: jax.lax.map(lambda b: danskin(x, b), b[None]).sum(),
        lambda x, b: jax.lax.cond(b[0] > 0, danskin, danskin, x, b),
        lambda x, b: jax.vmap(danskin, (None, 0))(x, b[None]).sum(),
    ],
)
def test_a_stop_hides_no_curvature(f):
    problem, start = pose(lambda x, _, b: f(x, b), ZEROS, None, None, None, (B,))
    np.testing.assert_allclose(jax.jacfwd(problem.gradient)(start).x.x, M.T @ M)


def test_stops_on_data_and_those_of_libraries_stay():
    def L(x, _, b):
        inverse = jnp.linalg.solve(jnp.diag(x), jnp.ones(3))
        return jax.nn.logsumexp(x) + inverse.sum() + stop_gradient(b) @ M @ x

    assert not has_stops(pose(L, ZEROS, None, None, None, (B,))[0].function)


def test_a_gradient_with_stops_need_not_be_symmetric():
    """The equation makes the system one of both players."""
    answer = lambda b: js.minimize(temporal_difference, ZEROS, eq=lambda x, _: x[0], args=(b,)).x[1]
    free, later = M[:, 1:], NEXT[:, 1:]
    expected = np.linalg.solve(free.T @ (free - later), free.T)[0]
    np.testing.assert_allclose(jax.grad(answer)(B), expected, atol=1e-7)


def test_a_stop_in_an_operator_hides_nothing():
    answer = lambda b: js.solve_monotone(jax.grad(temporal_difference), ZEROS, args=(b,)).x[0]
    expected = np.linalg.solve(M.T @ (M - NEXT), M.T)[0]
    np.testing.assert_allclose(jax.grad(answer)(B), expected, atol=1e-7)


def with_rule(slope):
    """½‖Mx − b‖², whose derivative by the residual is this function."""
    half = jax.custom_vjp(lambda r: r @ r / 2)
    half.defvjp(lambda r: (r @ r / 2, r), lambda r, weight: (weight * slope(r),))
    return lambda b: js.minimize(lambda x, b: half(M @ x - b), ZEROS, args=(b,))


def test_a_gradient_that_has_reverse_derivatives_only():
    """So has that of `odeint`."""
    same = jax.custom_vjp(lambda r: r)
    same.defvjp(lambda r: (r, None), lambda _, d: (d,))
    found = jax.grad(lambda b: with_rule(same)(b).x[0])(B)
    np.testing.assert_allclose(found, np.linalg.pinv(M)[0], atol=1e-7)


def test_a_gradient_without_derivatives_gives_that_of_the_value_alone():
    solve = with_rule(lambda r: jax.pure_callback(np.asarray, r, r, vmap_method="expand_dims"))
    found = jax.grad(lambda b: solve(b).value)(B)
    np.testing.assert_allclose(found, B - M @ np.linalg.pinv(M) @ B, atol=1e-7)
    with pytest.raises(TypeError, match="only `value` has a derivative"):
        jax.grad(lambda b: solve(b).x[0])(B)

"""`nash` and `solve_monotone` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from examples import cournot, traffic
from jaxsaddle import sets


@pytest.mark.long
def test_cournot_competition_and_its_derivatives():
    """With k firms in the market, each makes (a + Σc)/(k + 1) less its own cost."""
    slopes, sols = jax.jit(jax.vmap(jax.jacrev(cournot.outputs, has_aux=True)))(
        np.array([[1.0, 2.0, 3.0], [1.0, 2.0, 8.0]])
    )
    assert sols.success.all() and type(sols.x) is tuple
    np.testing.assert_allclose(np.transpose(sols.x), [[3, 2, 1], [10 / 3, 7 / 3, 0]], atol=1e-6)
    np.testing.assert_allclose(sols.value[0], [-9, -4, -1], atol=1e-6)
    np.testing.assert_allclose(slopes[0], 1 / 4 - np.eye(3), atol=1e-6)
    np.testing.assert_allclose(slopes[1], np.pad(1 / 3 - np.eye(2), (0, 1)), atol=1e-6)


def test_a_traffic_equilibrium_and_its_derivative():
    """All three routes are used, and take the same time."""
    slope, sol = jax.grad(traffic.travel_time, has_aux=True)(4.0)
    M = traffic.ROUTES.T @ traffic.DELAYS @ traffic.ROUTES
    assert np.abs(M - M.T).max() > 0.1
    system = np.block([[M, -np.ones((3, 1))], [np.ones((1, 3)), 0]])
    flows = np.linalg.solve(system, [*-traffic.ROUTES.T @ traffic.EMPTY, 4])
    assert sol.success and flows.min() > 0
    np.testing.assert_allclose(sol.x, flows[:3], rtol=1e-6)
    np.testing.assert_allclose(slope, np.linalg.inv(system)[3, 3], rtol=1e-6)


def test_forward_derivatives_where_the_jacobian_is_far_from_symmetric():
    rng = np.random.default_rng(0)
    skew, q = rng.normal(size=(6, 6)), rng.normal(size=6)
    M = skew - skew.T + np.diag([1.0, 0, 0, 0, 0, 0])
    root = lambda q: js.solve_monotone(lambda z: M @ z - q, np.zeros(6)).x
    np.testing.assert_allclose(jax.jacfwd(root)(q), np.linalg.inv(M), atol=1e-6)


def test_own_and_shared_constraints():
    """A capacity of 4 has the price λ at which the outputs (13 − λ)/3 − c fill it."""
    capacity = lambda limit: sets.Constraints(lambda q: sum(q) - limit)
    own = [
        None,
        sets.NonNegative() & sets.Box(None, 9),
        sets.Constraints(lambda q: q - 0.5) & sets.L1(0.5),
    ]

    def play(limit):
        args = (np.array([1.0, 2.0, 1.0]),)
        return js.nash(cournot.LOSSES, [0, 0, 0], own, args, shared=capacity(limit))

    sol = play(np.array(4.0))
    assert sol.success
    np.testing.assert_allclose(sol.x, [2.25, 1.25, 0.5], atol=1e-6)
    np.testing.assert_allclose(sol.multipliers.ineq, [1.25, 2.75], atol=1e-5)
    np.testing.assert_allclose(sol.value, [-11.25, -5, -2.25], atol=1e-5)


def test_an_operator_on_an_empty_set():
    Z = sets.NonNegative() & sets.Constraints(eq=lambda z: z.sum() + 1)
    with pytest.warns(js.ConvergenceWarning, match="infeasible"):
        js.solve_monotone(lambda z: z, np.zeros(2), Z)


def quadratic_game(own, across):
    losses = [
        lambda a, b, s, t: s * a * a / 2 + t * a * b,
        lambda a, b, s, t: b * b / 2 + t * a * b,
    ]
    return js.nash(losses, [0.0, 0.0] if own < 0 else [0.5, -0.3], sets.Box(-1, 1), (own, across))


def test_a_game_that_is_not_monotone_may_still_have_its_equilibrium_found():
    sol = quadratic_game(1.0, 3.0)
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, -1])


def test_a_point_where_a_player_is_worst_off_is_no_equilibrium():
    with pytest.warns(js.ConvergenceWarning, match="nonconvex"):
        quadratic_game(-0.01, 0.0)


def test_an_operator_that_is_not_monotone_says_so():
    with pytest.warns(js.ConvergenceWarning, match="nonconvex.*monotone"):
        js.solve_monotone(lambda z: -(z**2) - 1, 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.nash(jnp.sum, [0.0]), "`losses` must be a list"),
        (lambda: js.nash([jnp.add] * 2, [0.0]), "`starts` has 1 entries"),
        (lambda: js.nash([jnp.add] * 2, [0.0, 0.0], [None]), "`sets` has 1 entries"),
        (lambda: js.nash([jnp.add] * 2, [np.ones(2)] * 2), r"`losses\[0\]` must return a real"),
        (lambda: js.nash([jnp.add] * 2, [0.0, 0.0], sets.Simplex()), r"sets\[0\]: Simplex"),
        (lambda: js.solve_monotone(jnp.sum, np.ones(2)), "`F` must return a pytree like z"),
        (lambda: js.solve_monotone(jnp.sin, np.nan), "`z0` holds NaN"),
        (lambda: js.solve_monotone(jnp.sin, 0.0, solver=js.Classic()), "`Classic` needs"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

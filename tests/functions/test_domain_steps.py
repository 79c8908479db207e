"""Poles and edges of operators, of games, of the maximiser, and at an upper bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxsaddle as js
from jaxsaddle.sets import Constraints, NonNegative, Simplex


def links(seed, own=0.0):
    """Queues in parallel. Each used one has the same cost b + 1/(c − f) + own·f/(c − f)²."""
    rng = np.random.default_rng(seed)
    c = np.exp(rng.normal(size=6))
    demand, b = c.sum() * rng.uniform(0.5, 0.98), 3 * rng.random(6)

    def flow(c, b, level):
        excess = lambda f: b + 1 / (c - f) + own * f / (c - f) ** 2 - level
        return brentq(excess, 0, c * (1 - 1e-12), xtol=1e-14) if excess(0) < 0 else 0.0

    flows = lambda level: np.vectorize(flow)(c, b, level)
    return c, b, np.array(demand), flows(brentq(lambda t: flows(t).sum() - demand, 0, 1e7))


def test_no_flow_jumps_over_its_capacity():
    F = lambda z, c, b, demand: (b + 1 / (c - z[0]) - z[1], z[0].sum() - demand)
    for seed in range(12):
        *data, answer = links(seed)
        sol = js.solve_monotone(F, (np.zeros(6), 0.0), NonNegative(), tuple(data))
        assert sol.success
        np.testing.assert_allclose(sol.x[0], answer, atol=1e-5)


def test_a_negative_divisor_stays_negative_under_constraints_and_kinks_get_no_note():
    F = lambda f, c, b: b - 1 / (f - c) + jax.nn.relu(f - 100)
    total = lambda f, demand: f.sum() - demand
    for seed in range(6):
        c, b, demand, answer = links(seed)
        Z = NonNegative() & Constraints(eq=total, args=demand)
        sol = js.solve_monotone(F, np.zeros(6), Z, (c, b))
        assert sol.success and not sol.kinks
        np.testing.assert_allclose(sol.x, answer, atol=1e-5)


def test_an_entry_of_an_operator_whose_weight_is_zero_may_cross():
    c, w = np.array([2.0, 30.0]), np.array([0.0, 1.0])
    sol = js.solve_monotone(lambda x, c, w: x + c - w / x, np.ones(2), args=(c, w))
    assert sol.success
    np.testing.assert_allclose(sol.x, [-2, (904**0.5 - 30) / 2], rtol=1e-6)


def test_an_operator_with_a_pole_may_still_hold_a_black_box():
    cube = lambda x: jax.pure_callback(lambda v: v**3, x, x, vmap_method="sequential")
    sol = js.solve_monotone(lambda x: cube(x) - 16 / x, jnp.ones(2))
    assert sol.success
    np.testing.assert_allclose(sol.x, 2, rtol=1e-6)


def test_a_routing_game_is_not_called_nonconvex_for_what_lies_beyond_its_poles():
    losses = [lambda p, q, c, b, k=k: (p, q)[k] @ (b + 1 / (c - p - q)) for k in (0, 1)]
    for seed in range(12):
        c, b, demand, answer = links(seed, own=0.5)
        start = c * demand / c.sum() / 2
        sol = js.nash(losses, [start, start], Simplex(demand / 2), (c, b))
        assert sol.success
        np.testing.assert_allclose(sum(sol.x), answer, atol=1e-5)


@pytest.mark.parametrize("as_operator", [False, True])
def test_steps_that_stop_short_of_an_edge_of_y_keep_their_length(as_operator, without_leaps):
    """The problem is too large, and the limit too early, for Newton steps."""
    c, w = np.exp(np.random.default_rng(0).normal(size=(2, 3000)))
    start, options = np.ones(3000), dict(args=(c, w), max_steps=380)
    if as_operator:
        sol = js.solve_monotone(lambda q, c, w: c - w / q, start, NonNegative(), **options)
    else:
        L = lambda x, q, c, w: x * x + w @ jnp.log(q) - c @ q
        sol = js.solve(L, 1.0, start, Y=NonNegative(), **options)
    assert sol.success
    np.testing.assert_allclose(sol.x if as_operator else sol.y, w / c, rtol=1e-6)


def test_entries_one_rounding_from_an_edge_leave_the_probes_inside():
    """Most entries of the answer, a sigmoid, round to the bound at which L is NaN."""
    b = np.random.default_rng(0).normal(size=20)
    f = lambda x: b @ x + 0.01 * jnp.sum(x * jnp.log(x) + (1 - x) * jnp.log(1 - x))
    sol = js.minimize(f, np.full(20, 0.5), X=js.sets.Box(0, 1))
    assert sol.success
    np.testing.assert_allclose(sol.x, 1 / (1 + np.exp(b / 0.01)), atol=1e-7)

"""Kinks and poles in the losses of a game, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js

long = pytest.mark.long
SHIFTS = np.array([[1.0, 2.0], [1.5, 0.5]])


def firms(extra):
    """Two firms at the price 10 − a − b, with the costs 1 and 4, in one market for each entry."""
    loss = lambda i: lambda *q: jnp.sum(q[i] * (1 + 3 * i - 10 + sum(q))) + extra(i, q).sum()
    return [loss(0), loss(1)]


def test_a_cost_in_tiers_and_its_derivative():
    """The first firm stops at its threshold t, and the second answers with (6 − t)/2."""

    def play(threshold):
        tier = lambda i, q: 5 * (i == 0) * jax.nn.relu(q[i] - threshold)
        sol = js.nash(firms(tier), [0.0, 0.0], js.sets.NonNegative(), history=True)
        return jnp.stack([*sol.x, *sol.value]), sol

    found, change, sol = jax.jvp(play, (2.0,), (1.0,), has_aux=True)
    assert sol.success and not sol.kinks and len(sol.history.path[0]) == 2
    np.testing.assert_allclose(found, [2, 2, -10, -4], atol=1e-6)
    np.testing.assert_allclose(change, [1, -0.5, -4, 2], atol=1e-6)


def bill(i, q):
    """Autodiff gives this a slope of zero at its kink, which is no subgradient."""
    return 6 * jax.nn.relu(q[i] - SHIFTS[i]) - 0.5 * jax.nn.relu(SHIFTS[i] - q[i])


def in_a_loop(i, q):
    """Its other term involves both firms, and adds nothing."""
    stage = lambda total, now: (total + 9 * jnp.abs(now[i] - now[2]) + 0 * now[0] * now[1], None)
    return jax.lax.scan(stage, 0.0, (*q, SHIFTS[i]))[0]


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        pytest.param(in_a_loop, SHIFTS, marks=long),
        (lambda i, q: 4 * jnp.abs(q[i] - q[1 - i]), [[2.5, 2.5], [2.5, 2.5]]),
        pytest.param(bill, SHIFTS, marks=long),
        pytest.param(lambda i, q: 9 * jnp.abs(jnp.stack(q)[i] - SHIFTS[i]), SHIFTS, marks=long),
        pytest.param(lambda i, q: 4 * i * jnp.linalg.norm(q[i]), [[4.5] * 2, [0] * 2], marks=long),
        pytest.param(
            lambda i, q: 9 * jax.nn.relu(sum(q) - SHIFTS.sum(0) - 1.5),
            [[3.5, 3.5], [0.5, 0.5]],
            marks=long,
        ),
    ],
)
def test_own_and_common_kinks(extra, expected):
    sol = js.nash(firms(extra), [np.ones(2)] * 2)
    assert sol.success and not sol.kinks
    np.testing.assert_allclose(sol.x, expected, atol=1e-6)


@long
def test_the_losses_have_derivatives_where_a_norm_is_zero():
    """Only the second firm sells, (6 + c)/2 in each of two markets."""
    extra = lambda c: lambda i, q: (1 - i) * 30 * jnp.linalg.norm(q[0]) - i * c * q[1]
    slopes = jax.jacrev(lambda c: js.nash(firms(extra(c)), [np.ones(2)] * 2).value)(1.0)
    np.testing.assert_allclose(slopes, [0, -7], atol=1e-6)


@long
def test_the_losses_have_derivatives_on_a_kink_that_moves():
    """The first firm rests at a = t², and loses a·(a − 12)/2. The second loses −(6 − a)²/4."""
    extra = lambda t: lambda i, q: (1 - i) * 9 * jnp.abs(q[0] - t**2)
    values = lambda t: js.nash(firms(extra(t)), [0.0, 0.0], tol=1e-12).value
    t = np.linspace(0.8, 1.6, 16)
    slopes = jax.jit(jax.vmap(jax.jacrev(values)))(t)
    np.testing.assert_allclose(slopes.T, [2 * t * (t**2 - 6), t * (6 - t**2)], atol=1e-6)


@pytest.mark.parametrize("game", [True, pytest.param(False, marks=long)])
def test_a_start_on_kinks_that_stay_and_cancel_in_part(game):
    """To the left of zero the first loss is (1 + b²)·a/2 + a²."""
    cost = lambda a, b: (1 + b * b) * (jax.nn.relu(a) - jax.nn.relu(-a) / 2) + a * a
    if game:
        sol = js.nash([cost, lambda a, b: (b - 2) ** 2], [0.0, 2.0])
        found = sol.x
    else:  # Its y is held at 2.
        sol = js.solve(lambda x, y: cost(x - y + 2, y), 0.0, 2.0, Y=js.sets.Box(2, 2))
        found = sol.x, sol.y
    assert sol.success and sol.kinks
    np.testing.assert_allclose(found, [-1.25, 2], atol=1e-6)


def notes(extra):
    """Those of a game that is traced and not solved."""
    return jax.eval_shape(lambda: js.nash(firms(extra), [np.ones(2)] * 2)).kinks


def test_a_kink_that_is_paid_unequally_is_named():
    (note,) = notes(lambda i, q: (1 + i) * jnp.linalg.norm(q[0] - q[1]))
    assert "`2-norm` at " in note and "test_losses.py" in note and "do not pay it alike" in note


@long
def test_a_kink_stays_beside_one_that_may_cancel_it():
    assert len(notes(lambda i, q: jnp.abs(q[0]) - q[1] * jax.nn.relu(q[0]) / 9)) == 2


@long
def test_smooth_terms_are_no_kinks():
    assert not notes(lambda i, q: (1 + i) * jax.nn.relu(sum(q)) ** 2 + jax.nn.logsumexp(sum(q)))


@long
def test_a_player_stays_on_its_side_of_a_pole():
    losses = [lambda a, b: a * (399.9 + b) + 1 / a, lambda a, b: b * (99.95 + a) + 1 / b]
    sol = js.nash(losses, [1.0, 1.0])
    assert sol.success
    np.testing.assert_allclose(sol.x, [0.05, 0.1], rtol=1e-6)


@long
def test_a_concave_kink_at_the_start_is_no_equilibrium():
    losses = [lambda a, b: a * b - jax.nn.relu(a), lambda a, b: b * b]
    sol = js.nash(losses, [0.0, 0.0], js.sets.Box(-1, 1))
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 0], atol=1e-9)

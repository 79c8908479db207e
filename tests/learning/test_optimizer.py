"""`optimizer` as an Optax transformation, on problems with closed-form answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jaxsaddle as js

BOX = js.sets.Box(-0.3, 0.7)


def scalar(params, c):
    """With c = (a, b, k), the saddle of k·(x − a)·(y − b) is (a, b)."""
    x, y = params
    return c[2] * (x - c[0]) * (y - c[1])


def stepper(opt, L):
    def step(carry, batch):
        params, state = carry
        value_fn = lambda p: L(p, batch)
        updates, state = opt.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return step


@jax.jit
def run_scalar(carry, batches):
    return jax.lax.scan(stepper(js.optimizer(), scalar), carry, batches)


def scalar_start(x=1.0, y=1.0):
    params = np.float32(x), np.float32(y)
    return params, js.optimizer().init(params)


def same_batch(*c):
    return np.tile(np.float32(c), (300, 1))


@pytest.mark.parametrize("factor", [1, 1e-9, 1e9])
@pytest.mark.parametrize("start", [(1, 1), (2, 0), (2, -3), (1e3, 1e-3)])
def test_bilinear_converges_in_float32_at_any_scale(factor, start):
    (params, state), _ = run_scalar(scalar_start(*start), same_batch(2, -3, factor))
    np.testing.assert_allclose(params, (2, -3), atol=1e-4)
    assert not any(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(state))


def test_noise_is_averaged_away():
    batches = same_batch(2, -3, 1)
    batches[:, :2] += np.random.default_rng(0).normal(size=(300, 2))
    (params, _), _ = run_scalar(scalar_start(), batches)
    np.testing.assert_allclose(params, (2, -3), atol=0.25)


def test_a_batch_that_is_not_finite_is_skipped_and_counted():
    batches = same_batch(2, -3, 1)
    batches[[0, 7], 0] = np.nan, np.inf
    (params, state), path = run_scalar(scalar_start(), batches)
    assert state.skipped == 2 and state.count == 300
    assert path[0][0] == 1 and path[0][7] == path[0][6]
    np.testing.assert_allclose(params, (2, -3), atol=1e-4)


def test_a_saved_run_resumes_bit_for_bit(tmp_path):
    batches = np.random.default_rng(1).normal(1, 0.3, (300, 3)).astype(np.float32)
    halfway, _ = run_scalar(scalar_start(), batches)
    eqx.tree_serialise_leaves(tmp_path / "run.eqx", halfway)
    blank = jax.tree.map(jnp.asarray, scalar_start(5, 5))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "run.eqx", blank)
    assert eqx.tree_equal(run_scalar(loaded, batches), run_scalar(halfway, batches))


def test_matrix_games_under_vmap_stay_in_their_sets_and_reach_their_values():
    games = np.random.default_rng(2).normal(size=(2, 8, 8))
    opt = js.optimizer(js.sets.Simplex(), js.sets.Simplex())

    def play(A):
        params = jnp.zeros(8), jnp.ones(8)  # outside the sets
        step = stepper(opt, lambda p, _: p[0] @ A @ p[1])
        return jax.lax.scan(step, (params, opt.init(params)), length=2000)[1]

    xs, ys = jax.jit(jax.vmap(play))(games)
    for path in (xs, ys):
        assert path.min() >= 0
        np.testing.assert_allclose(path.sum(-1), 1, atol=1e-12)
    for A, x, y in zip(games, xs[:, -1], ys[:, -1], strict=True):
        rows, bounds = np.c_[A.T, -np.ones(8)], [(0, None)] * 8 + [(None, None)]
        value = linprog(np.eye(9)[8], rows, np.zeros(8), [1 - np.eye(9)[8]], [1], bounds).fun
        np.testing.assert_allclose([(x @ A).max(), (A @ y).min()], value, atol=1e-6)


def coupled(params, _):
    """The first x wants to be 2 and meets its bound; the second is tied to y."""
    x, y = params
    return 0.5 * (x[0] - 2) ** 2 + 0.5 * (x[1] - 0.5) ** 2 + x[1] * y - 0.5 * y**2


@jax.jit
def run_chain(clip=np.inf, decay=0.0, step_scale=1.0, after=1.0):
    opt = optax.chain(
        optax.clip(clip),
        optax.add_decayed_weights(decay, mask=(True, False)),
        optax.inject_hyperparams(js.optimizer)(X=BOX, step_scale=step_scale),
        optax.scale_by_schedule(lambda count: after),
    )
    params = jnp.zeros(2), jnp.zeros(())
    return jax.lax.scan(stepper(opt, coupled), (params, opt.init(params)), length=1500)[1]


def chained(**changes):
    return run_chain(**{"clip": np.inf, "decay": 0.0, "step_scale": 1.0, "after": 1.0, **changes})


@pytest.mark.parametrize("changes", [{}, {"clip": 0.01}, {"step_scale": 0.3}, {"after": 0.3}])
def test_a_chain_changes_the_pace_and_not_the_answer(changes):
    xs, ys = chained(**changes)
    np.testing.assert_allclose([*xs[-1], ys[-1]], [0.7, 0.25, 0.25], atol=1e-4)
    assert xs.min() >= -0.3 and xs.max() <= 0.7
    assert not changes or not np.allclose(xs[:50], chained()[0][:50], atol=1e-3)


def test_weight_decay_before_it_is_a_ridge_term():
    xs, ys = chained(decay=3.0)
    np.testing.assert_allclose([*xs[-1], ys[-1]], [0.5, 0.1, 0.1], atol=1e-4)


@pytest.mark.parametrize("changes", [{"clip": 0.0}, {"step_scale": 0.0}, {"after": 0.0}])
def test_zero_gradients_or_a_zero_scale_move_nothing(changes):
    assert not any(path.any() for path in chained(**changes))


def test_evaluations_are_the_gradient_calls_made_outside_jit():
    calls = []

    def value_fn(params, batch):
        calls.append(batch)
        return scalar(params, batch)

    opt, params = js.optimizer(step_scale=optax.linear_schedule(0, 1, 2)), [1.0, 1.0]
    state, path = opt.init(params), []
    for _ in range(3):
        grads = jax.grad(value_fn)(params, (0, 0, 1))
        extra = {"batch": (0, 0, 1), "value": "for another link"}
        updates, state = opt.update(grads, state, params, value_fn=value_fn, **extra)
        params = optax.apply_updates(params, updates)
        path.append(float(params[0]))
    assert state.evaluations == len(calls)
    assert path[0] == 1 > path[1] > path[2]


def test_a_whole_equinox_model_learns_without_a_second_player():
    inputs = np.random.default_rng(3).normal(size=(64, 2)).astype(np.float32)
    model = eqx.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0), dtype=jnp.float32)
    loss = lambda p: jnp.mean((jax.vmap(p[0])(inputs) - inputs[:, 0] * inputs[:, 1]) ** 2)
    opt, params = js.optimizer(), (model, None)

    @eqx.filter_jit
    def step(params, state):
        updates, state = opt.update(eqx.filter_grad(loss)(params), state, params, value_fn=loss)
        return eqx.apply_updates(params, updates), state

    state, before = opt.init(params), loss(params)
    for _ in range(500):
        params, state = step(params, state)
    assert loss(params) < 0.05 * before
    assert params[0].activation is jnp.tanh and params[0].layers[0].weight.dtype == jnp.float32


PAIR = jnp.ones(2), jnp.ones(())
TOTAL = lambda p: p[0].sum() * p[1]


@pytest.mark.parametrize(
    "grads, params, value_fn, message",
    [
        (PAIR, None, TOTAL, "needs `params`"),
        (PAIR, PAIR, None, "needs a function `value_fn`"),
        (PAIR, PAIR[0], TOTAL, "`params` must be a pair"),
        (PAIR[0], PAIR, TOTAL, "`grads` must be a pair"),
        (PAIR[::-1], PAIR, TOTAL, "`grads` must be shaped like `params`"),
        (PAIR, PAIR, lambda p: p[0], "`value_fn` must return a scalar"),
        (PAIR, (1, 2), TOTAL, "no floating arrays"),
    ],
)
def test_a_wrong_call_names_its_cause(grads, params, value_fn, message):
    opt = js.optimizer()
    with pytest.raises((TypeError, ValueError), match=message):
        opt.update(grads, opt.init(PAIR), params, value_fn=value_fn)


def test_wrong_settings_are_refused():
    with pytest.raises(ValueError, match="`step_scale` must be from 0 to 1"):
        js.optimizer(step_scale=-0.1)
    with pytest.raises(TypeError, match="Y must be a set"):
        js.optimizer(Y="simplex").init(PAIR)


@pytest.mark.parametrize("chosen, expected", [(None, "HIGHEST"), ("high", "HIGH")])
def test_value_fn_and_its_custom_rules_run_at_full_precision(chosen, expected):
    A = jnp.eye(2)
    forward, backward = jax.custom_jvp(lambda v: A @ v), jax.custom_vjp(lambda v: A @ v)
    forward.defjvp(lambda v, t: (A @ v[0], A @ t[0]))
    backward.defvjp(lambda v: (A @ v, None), lambda _, t: (A.T @ t,))
    value_fn = lambda p: jax.jit(forward)(p[0]) @ backward(p[1])
    opt, params = js.optimizer(BOX, BOX), (jnp.ones(2), jnp.ones(2))
    update = jax.jit(lambda p: opt.update(p, opt.init(p), p, value_fn=value_fn))
    with jax.default_matmul_precision(chosen):
        products = [s for s in update.lower(params).as_text().split("\n") if "dot_general" in s]
    assert products and all(f"[{expected}, {expected}]" in line for line in products)

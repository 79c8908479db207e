"""`minimax` on problems with closed-form answers."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsaddle as js
from tests import fresh

STEPS = 3000
SETS = {"cap": js.sets.NonNegative(), "level": None}


def play(opt, L, params, batches, state=None):
    """The last parameters and state, and the parameters after each batch."""

    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(lambda p: L(*p, batch))(params)
        updates, state = opt.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, opt.init(params) if state is None else state), batches)


def capped(x, y, batch):
    """½‖x − 2‖² with x₀ ≤ cap and x₁ = 3. With a cap of ½, y is (1.5, −1) over the scales."""
    noise, cap, scales, shift = batch
    excess = scales * (x - jnp.array([cap, 3], x.dtype) + noise[:2])
    return (
        jnp.sum((x - 2 + noise[2:]) ** 2) / 2
        + y["cap"] * excess[0]
        + y["level"] * excess[1]
        + shift
    )


def start(dtype=np.float32):
    return jnp.zeros(2, dtype), {"cap": jnp.zeros((), dtype), "level": jnp.zeros((), dtype)}


def batches(noise=0.2, cap=0.5, scales=(1, 1), shift=0):
    noise = noise * np.random.default_rng(0).normal(size=(STEPS, 4))
    parts = noise, np.full(STEPS, cap), np.tile(scales, (STEPS, 1)), np.full(STEPS, shift)
    return [part.astype(np.float32) for part in parts]


ADAM = js.minimax(optax.adam(2e-2), Y=SETS)


@jax.jit
def run(batches, params=None, state=None):
    return play(ADAM, capped, params or start(), batches, state)


def flat(point):
    return np.hstack(jax.tree.leaves(point)).astype(float)


def test_the_average_finds_the_point_and_the_multipliers_under_noise():
    (_, state), (_, ys) = run(batches())
    np.testing.assert_allclose(flat(js.averaged(state)), [0.5, 3, 1.5, -1], atol=0.04)
    assert ys["cap"].min() >= 0 and ys["cap"].max() < 2 * 1.5
    assert not any(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(state))


def test_the_first_steps_do_not_jump():
    _, (_, ys) = run(batches())
    assert ys["level"][0] == 0 and 0 < np.abs(ys["level"][:5]).max() < 0.02


@pytest.mark.parametrize("scales", [(2.0**20, 2.0**-20), (1e-3, 7)])
def test_scaling_constraints_and_shifting_L_change_nothing(scales):
    _, (xs, ys) = run(batches())
    _, (other_xs, other_ys) = run(batches(scales=scales, shift=1e4))
    np.testing.assert_allclose(other_xs, xs, atol=1e-3)
    for name, scale in zip(SETS, scales, strict=True):
        np.testing.assert_allclose(scale * other_ys[name], ys[name], atol=1e-3)


def test_a_multiplier_falls_to_zero_soon_after_its_constraint_goes_slack():
    _, (_, ys) = run(batches(cap=np.where(np.arange(STEPS) < 2000, 0.5, 4)))
    assert ys["cap"][1999] > 1 and not ys["cap"][2100:].any()


def test_a_constraint_that_starts_to_bind_late_is_met():
    (_, state), (xs, ys) = run(batches(cap=np.where(np.arange(STEPS) < 1000, 4, 0.5)))
    assert not ys["cap"][:1000].any()
    np.testing.assert_allclose(xs[-500:, 0].mean(), 0.5, atol=0.05)


def test_batches_that_are_not_finite_change_nothing():
    bad = batches()
    bad[0][[0, 700], 0], bad[0][800, 2], bad[3][900] = np.nan, np.inf, np.nan  # the last: L alone
    (_, state), (xs, _) = run(bad)
    assert (state.skipped, state.count) == (4, STEPS)
    order = np.argsort(np.isin(np.arange(STEPS), [0, 700, 800, 900]), kind="stable")
    (_, late), _ = run([part[order] for part in bad])
    assert eqx.tree_equal(state, late) and np.all(xs[700] == xs[699])


@pytest.mark.parametrize(
    "inner",
    [
        optax.adamw(0.1, mu_dtype=jnp.bfloat16),
        optax.chain(optax.add_noise(0.1, 0.5, key=0), optax.sgd(0.1, momentum=0.9)),
        optax.MultiSteps(optax.adam(0.1), 2).gradient_transformation(),
        # One array is the update and two parts of the state, and a third is a constant.
        optax.GradientTransformation(lambda x: (x, -x, 1.0), lambda g, *_: (g, (g, g, 2.0))),
    ],
)
def test_x_follows_its_optimiser_on_the_finite_batches_alone(inner):
    grads = np.random.default_rng(0).normal(size=(8, 3)).astype("f4")
    grads[[0, 3], 1], grads[6, 2] = np.nan, 1e30  # The last would overflow Adam's squares.
    opt, x = js.minimax(inner), jnp.ones(3, "f4")

    def last(opt, params, grads):
        def step(carry, g):
            updates, state = opt.update(g, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (params, opt.init(params)), grads)[0][0]

    expected = last(inner, x, np.delete(grads, [0, 3, 6], 0))
    np.testing.assert_allclose(last(opt, (x, None), (grads, None))[0], expected, rtol=1e-5)


def test_accumulation_goes_on_after_a_batch_that_is_not_finite():
    opt = optax.MultiSteps(ADAM, 2, should_skip_update_fn=optax.skip_not_finite)
    bad = batches()
    bad[0][10] = np.nan
    (_, state), _ = jax.jit(lambda b: play(opt, capped, start(), b))(bad)
    np.testing.assert_allclose(flat(js.averaged(state)), [0.5, 3, 1.5, -1], atol=0.06)


def test_a_multiplier_that_few_batches_touch_is_not_left_behind():
    """Each x[i] ≥ 30 is seen once in `every[i]` batches, and y[i] must undo the decay between."""
    every = np.array([1, 8], "f4")
    L = lambda x, y, k: x @ x / 2 + y @ jnp.where(k % every == 0, 30 - x, 0)
    opt, params = js.minimax(optax.sgd(0.02), Y=js.sets.NonNegative()), (jnp.ones(2), jnp.zeros(2))
    (_, state), _ = jax.jit(lambda: play(opt, L, params, jnp.arange(2 * STEPS)))()
    np.testing.assert_allclose(
        js.averaged(state)[1], 30 * (0.98 ** (1 - every) - 0.98) / 0.02, rtol=0.04
    )


def test_a_rarely_seen_multiplier_borrows_its_size_from_its_family_in_its_own_units():
    """Each x[i] ≥ 30. The last constraint is first seen late, and then in one batch of 20."""
    opt, steps = js.minimax(optax.sgd(0.02), Y=js.sets.NonNegative()), jnp.arange(1100)

    @jax.jit
    def path(scales):
        seen = lambda k: jnp.array([True, (k >= 1000) & (k % 20 == 0)])
        L = lambda x, y, k: x @ x / 2 + y @ jnp.where(seen(k), scales * (30 - x), 0)
        return scales * play(opt, L, (jnp.ones(2), jnp.zeros(2)), steps)[1][1]

    both, alone = path(jnp.ones(2)), path(jnp.array([0.0, 1]))
    assert both[-1, 1] > 0.5 * both[-1, 0] and both[-1, 1] > 10 * alone[-1, 1]
    np.testing.assert_allclose(path(jnp.array([1e3, 1e-3])), both, rtol=1e-6)


def test_a_noisy_model_slows_the_multiplier_and_does_not_stop_it():
    """Only x[0] ≤ ½ has a multiplier, of 1.5. From step 100 on the other entries may be shaken."""
    L = lambda x, y, b: (
        jnp.sum((x[1:] - b[1:]) ** 2 + (x[0] - 2) ** 2) / 2 + y * (x[0] - 0.5 + b[0])
    )
    opt, params = js.minimax(optax.sgd(0.1), Y=js.sets.NonNegative()), (jnp.zeros(2), jnp.zeros(()))
    path = jax.jit(lambda noise: play(opt, L, params, noise)[1][1][-1000:])
    noise = np.random.default_rng(0).normal(size=(STEPS, 2)) * [0.2, 10]
    noise[:100, 1] = 0
    calm, shaken = path(noise * [1, 0]), path(noise)
    np.testing.assert_allclose([calm.mean(), shaken.mean()], 1.5, atol=0.03)
    assert shaken.std() < 0.6 * calm.std()
    noise[:, 0] -= 2 * (abs(np.arange(STEPS) - 1000) < 970)  # slack from step 30 to step 1970
    np.testing.assert_allclose(path(noise)[300:].mean(), 1.5, atol=0.05)


def test_a_step_stores_neither_the_update_nor_a_copy_of_the_state():
    def step(params, state, grads):
        updates, state = ADAM.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    params = jnp.zeros(100_000, "f4"), start()[1]
    arguments = params, jax.eval_shape(ADAM.init, params), params
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(*arguments).compile(fresh.INLINED)
    # One array of the model's size may be scratch for an inner product.
    assert compiled.memory_analysis().temp_size_in_bytes < 1.5 * params[0].nbytes


def test_one_wild_gradient_of_y_does_not_freeze_it():
    wild = batches(cap=np.where(np.arange(STEPS) < 1000, 0.5, 1.5))
    wild[0][500, 0] = 1e6
    _, (_, ys) = run(wild)
    np.testing.assert_allclose(ys["cap"][-500:].mean(), 0.5, atol=0.05)


def test_a_saved_run_resumes_bit_for_bit(tmp_path):
    halfway, _ = run(batches())
    js.save(tmp_path / "run", halfway)
    loaded = js.load(tmp_path / "run", (start(), ADAM.init(start())))
    assert eqx.tree_equal(run(batches(), *loaded), run(batches(), *halfway))


def test_bfloat16_with_accumulation_and_schedules():
    inner = js.minimax(
        optax.adam(optax.warmup_cosine_decay_schedule(0, 0.1, 50, STEPS // 2, 0.03)),
        Y=SETS,
        step_scale=optax.linear_schedule(0, 1, 10),
    )
    opt = optax.MultiSteps(inner, 2)
    (params, state), _ = jax.jit(lambda b: play(opt, capped, start(jnp.bfloat16), b))(batches())
    assert optax.tree.dtype(params) == optax.tree.dtype(js.averaged(state, params)) == jnp.bfloat16
    np.testing.assert_allclose(flat(js.averaged(state)), [0.5, 3, 1.5, -1], atol=0.06)


def test_full_batches_converge_with_plain_descent():
    opt = js.minimax(optax.sgd(0.2), Y=SETS, average=False)
    (params, _), _ = jax.jit(lambda b: play(opt, capped, start(float), b))(batches(noise=0))
    np.testing.assert_allclose(flat(params), [0.5, 3, 1.5, -1], atol=1e-4)


def test_an_optimiser_for_y_ascends_within_the_set():
    opt = js.minimax(optax.sgd(0.1), Y=js.sets.Box(0, 1), maximizer=optax.sgd(0.5))
    params, grads = (jnp.zeros(1), jnp.full(3, 0.25)), (jnp.ones(1), jnp.array([1.0, -1, 4]))
    updates, _ = jax.jit(opt.update)(grads, opt.init(params), params)
    np.testing.assert_allclose(flat(optax.apply_updates(params, updates)), [-0.1, 0.75, 0, 1])


def test_a_bilinear_game_from_a_start_without_force():
    L = lambda x, y, batch: y * (x - 1 + batch)
    noise = 0.1 * np.random.default_rng(0).normal(size=STEPS)
    opt = js.minimax(optax.adam(1e-2))
    (_, state), _ = jax.jit(lambda: play(opt, L, (jnp.zeros(()), jnp.zeros(())), noise))()
    np.testing.assert_allclose(js.averaged(state), [1, 0], atol=0.02)


def test_a_matrix_game_with_both_players_on_simplices():
    A = jnp.array([[0.0, 2, -1], [-2, 0, 1], [1, -1, 0]]) + 5  # solved by (¼, ¼, ½)
    opt = js.minimax(optax.adam(3e-3), js.sets.Simplex(), js.sets.Simplex())
    L, params = lambda x, y, _: x @ A @ y, (jnp.eye(3)[0], jnp.zeros(3))
    (_, state), path = jax.jit(lambda: play(opt, L, params, jnp.zeros(STEPS)))()
    np.testing.assert_allclose(js.averaged(state), [[0.25, 0.25, 0.5]] * 2, atol=0.02)
    np.testing.assert_allclose(np.sum(path, -1), 1, atol=1e-9)
    assert np.min(path) >= 0


def test_terms_balls_and_boxes():
    g = jnp.array([3.0, -4.0])
    Y = {"ball": js.sets.Ball(2.0), "box": js.sets.Box(-1, 2), "soft": js.sets.Entropy(7.0)}
    L = lambda x, y, _: jnp.sum((x - g) ** 2) / 2 + g @ sum(y.values())
    opt = js.minimax(optax.sgd(0.1), js.sets.L1(1.0), Y)
    params = jnp.zeros(2), {name: jnp.zeros(2) for name in Y}
    (_, state), _ = jax.jit(lambda: play(opt, L, params, jnp.zeros(STEPS)))()
    expected = [2, -3, 1.2, -1.6, 2, -1, *jax.nn.softmax(g / 7)]
    np.testing.assert_allclose(flat(js.averaged(state)), expected, atol=0.01)


def test_an_infeasible_constraint_overflows_nothing():
    opt, params = js.minimax(optax.adam(1e-2)), (jnp.ones((), "f4"), jnp.zeros((), "f4"))
    L = lambda x, y, _: x**2 + y * (x**2 + 1)
    (params, state), _ = jax.jit(lambda: play(opt, L, params, jnp.zeros(500_000)))()
    assert state.skipped == 0 and abs(params[0]) < 0.1 and 1e3 < params[1] < 1e12


@pytest.mark.parametrize("average", [False, True])
def test_the_state_holds_no_copy_of_the_model_but_the_average(average):
    params = jnp.zeros(10_000), jnp.zeros(2)
    state = jax.eval_shape(js.minimax(optax.adam(1e-3), average=average).init, params)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) // 10_000 == 2 + average


def test_a_whole_equinox_model_and_an_optimiser_that_wants_the_value():
    model = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    opt, params = js.minimax(optax.polyak_sgd()), (model, None)
    value, grads = eqx.filter_value_and_grad(lambda p: p[0](jnp.ones(2)) ** 2)(params)
    updates, state = eqx.filter_jit(opt.update)(grads, opt.init(params), params, value=value)
    expected = optax.tree.scale(-value / optax.tree.norm(grads) ** 2, grads)
    np.testing.assert_allclose(updates[0].layers[0].weight, expected[0].layers[0].weight)
    mean, _ = js.averaged(state, params)
    np.testing.assert_allclose(mean(jnp.ones(2)), eqx.apply_updates(model, updates[0])(jnp.ones(2)))


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, optax, jaxsaddle as js
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

opt = js.minimax(optax.adam(0.1), Y=js.sets.NonNegative())
L = lambda p: jnp.sum((p[0] - 2) ** 2) + jnp.sum(p[1] * (p[0].sum(1) - 1))

def train(params):
    def step(_, carry):
        updates, state = opt.update(jax.grad(L)(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state
    loop = jax.jit(lambda carry: jax.lax.fori_loop(0, 30, step, carry), donate_argnums=0)
    return loop((params, opt.init(params)))

start = np.arange(24, dtype="f4").reshape(8, 3), np.zeros(8, "f4")
expected = js.averaged(train(jax.device_put(start))[1])
for kind in AxisType.Auto, AxisType.Explicit:
    rows = NamedSharding(jax.make_mesh((4,), ("rows",), axis_types=(kind,)), P("rows"))
    with jax.set_mesh(rows.mesh):
        _, state = train(jax.device_put(start, rows))
    assert all(v.sharding.is_equivalent_to(rows, 2) for v in jax.tree.leaves(state) if v.ndim == 2)
    for found, wanted in zip(js.averaged(state), expected):
        np.testing.assert_allclose(found, wanted, rtol=1e-4)
"""


def test_sharded_and_donated_parameters_keep_their_sharding():
    env = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | env, check=True)


PAIR, PLAIN = (jnp.ones(2), jnp.ones(())), js.minimax(optax.sgd(1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: js.minimax(optax.adam), "`minimizer` must be an Optax optimiser"),
        (lambda: js.minimax(optax.sgd(1), maximizer=0.1), "`maximizer` must be an Optax"),
        (lambda: js.minimax(optax.sgd(1), step_scale=-1), "`step_scale` must be from 0"),
        (lambda: js.minimax(optax.sgd(1), Y="simplex").init(PAIR), "Y must be a set"),
        (lambda: js.minimax(optax.sgd(1), maximize="c").init({"a": 1.0}), "`maximize` is 'c'"),
        (lambda: PLAIN.init({"critic": 1.0, "generator": 1.0}), "key of y as `maximize=`"),
        (lambda: PLAIN.init((1, 2)), "no floating arrays"),
        (lambda: PLAIN.update(PAIR, PLAIN.init(PAIR)), "needs `params`"),
        (lambda: PLAIN.update(PAIR[::-1], PLAIN.init(PAIR), PAIR), "shaped like `params`"),
        (lambda: js.averaged(optax.sgd(1).init(PAIR)), "holds 0"),
        (lambda: js.averaged(js.minimax(optax.sgd(1), average=False).init(PAIR)), "average=False"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_an_adversary_crosses_its_box_in_few_steps():
    opt = js.minimax(optax.adam(0.1), Y=js.sets.Box(-0.1, 0.1))
    L = lambda x, y, _: jnp.mean((x + y - 5) ** 2)
    (params, _), _ = jax.jit(lambda: play(opt, L, (jnp.zeros(()), jnp.zeros(4)), jnp.zeros(30)))()
    np.testing.assert_allclose(params[1], -0.1)

"""Both optimisers inside the wrappers of Optax and Flax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import jaxsaddle as js
from jaxsaddle.interop import flax as interop

Y, STEPS = js.sets.NonNegative(), 1500
MAKERS = {
    "minimax": lambda **options: js.minimax(optax.sgd(0.1, momentum=0.5), Y=Y, **options),
    "optimizer": lambda **options: js.optimizer(Y=Y, **options),
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def L(w, y, centre=2.0):
    """The point nearest to the centre with w ≤ 1 is 1, and y is the centre less 1."""
    return (w - centre) ** 2 / 2 + y * (w - 1)


def repeat(step, carry):
    return jax.jit(lambda carry: jax.lax.fori_loop(0, STEPS, lambda _, c: step(c), carry))(carry)


def train(opt, loss, params):
    def step(carry):
        params, state = carry
        grads = jax.grad(loss)(params)
        updates, state = opt.update(grads, state, params, value_fn=loss, all_params=params)
        return optax.apply_updates(params, updates), state

    return repeat(step, (params, opt.init(params)))


def close(found, expected, atol=2e-3):
    np.testing.assert_allclose(jax.tree.leaves(found), expected, atol=atol)


def test_masked_leaves_stay_fixed_and_reach_L(make):
    mask = {"centre": False, "w": True}, True
    frozen = optax.masked(optax.set_to_zero(), jax.tree.map(lambda on: not on, mask))
    opt = optax.chain(optax.masked(make(), mask), frozen)
    loss = lambda p: L(p[0]["w"], p[1], p[0]["centre"])
    params, state = train(
        opt, loss, ({"centre": jnp.array(4.0), "w": jnp.zeros(())}, jnp.zeros(()))
    )
    close(params, [4, 1, 3])
    if make is MAKERS["minimax"]:
        np.testing.assert_allclose(
            jax.tree.leaves(js.averaged(state, params)), [4, 1, 3], atol=0.02
        )


def test_partition_gives_it_a_pair_among_other_parameters(make):
    opt = optax.partition({"a": make(), "b": optax.sgd(0.1)}, {"game": "a", "other": "b"})
    loss = lambda p: L(*p["game"]) + (p["other"] - 5) ** 2
    zero = jnp.zeros(())
    close(train(opt, loss, {"game": (zero, zero), "other": zero})[0], [1, 1, 5])


def test_a_mask_without_all_params_is_explained():
    opt, params = optax.masked(js.optimizer(), (True, False)), (jnp.ones(()), jnp.ones(()))
    with pytest.raises(TypeError, match="pass `all_params=params`"):
        opt.update(params, opt.init(params), params, value_fn=lambda p: L(*p))


def test_map_params_reaches_the_copies_of_the_model_and_nothing_else(make):
    opt, params = make(), (jnp.ones(300), jnp.ones(2))
    state = opt.init(params)
    marked = optax.tree.map_params(opt, lambda v: v.astype(jnp.float16), state)
    assert jax.tree.structure(marked) == jax.tree.structure(state)
    shapes = [v.shape for v in jax.tree.leaves(marked) if v.dtype == jnp.float16]
    assert shapes == [(300,), (2,)] * (2 if make is MAKERS["minimax"] else 3)


@pytest.mark.parametrize("average", [False, True])
def test_map_params_pairs_the_state_of_minimax_with_a_tree_like_the_parameters(average):
    opt = js.minimax(optax.adamw(1e-3, mask={"b": False, "w": True}), average=average)
    params, specs = ({"b": 1.0, "w": jnp.ones(3)}, jnp.ones(2)), ({"b": "b", "w": "w"}, "y")
    found = optax.tree.map_params(
        opt, lambda _, spec: spec, opt.init(params), specs, transform_non_params=lambda _: None
    )
    assert jax.tree.leaves(found) == ["b", "w", "y"] * (2 + average)


def test_a_minimizer_that_cannot_be_mapped_still_works():
    labels = lambda x: {name: name for name in x}
    opt = js.minimax(optax.partition({"a": optax.sgd(1.0), "b": optax.sgd(2.0, 0.9)}, labels))
    params = {"a": jnp.ones(()), "b": jnp.ones(())}, None
    close(opt.update(params, opt.init(params), params)[0], [-1, -2])


@pytest.mark.parametrize("pair", [lambda x, y: (x, y), lambda x, y: {"x": x, "y": y}])
def test_train_state_with_minimax(pair):
    loss = lambda p: L(*jax.tree.leaves(p))
    params = pair({"w": jnp.zeros(())}, jnp.zeros(()))
    state = TrainState.create(apply_fn=None, params=params, tx=MAKERS["minimax"]())
    state = repeat(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)), state)
    close(state.params, [1, 1])
    assert jax.tree.structure(js.averaged(state)) == jax.tree.structure(params)


def test_train_state_with_a_value_fn(make):
    loss = lambda p: L(p["model"], p["price"])
    params = {"model": jnp.zeros(()), "price": jnp.zeros(())}
    state = interop.TrainState.create(apply_fn=None, params=params, tx=make(maximize="price"))
    step = lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params), value_fn=loss)
    state = repeat(step, state)
    close(state.params, [1, 1])
    assert state.step == STEPS


class Game(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(1, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))
        self.offset = nnx.Param(jnp.zeros(()))
        self.price = nnx.Param(jnp.zeros(()))

    def __call__(self):
        return L(self.layer(jnp.ones(1))[0], self.price[...]) + (self.offset[...] - 3) ** 2


def test_nnx_optimizer(make):
    game = Game()
    optimizer = nnx.Optimizer(game, make(maximize="price"), wrt=nnx.Param)
    graph = nnx.graphdef(game)

    def step(_, carry):
        game, optimizer = carry
        value_fn = lambda params: nnx.merge(graph, params)()
        optimizer.update(game, nnx.grad(Game.__call__)(game), value_fn=value_fn)
        return carry

    nnx.fori_loop(0, STEPS, step, (game, optimizer))
    close([game.layer.kernel[0, 0], game.offset[...], game.price[...]], [1, 3, 1], 0.02)
    if make is MAKERS["minimax"]:
        best = Game()
        nnx.update(best, js.averaged(optimizer.opt_state))
        np.testing.assert_allclose([best.offset[...], best.price[...]], [3, 1], atol=0.02)

"""Constraints on minibatches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import jaxsaddle as js
from examples.training import train


def terms(x, rows):
    family = js.Inequality(x * rows, index=rows, size=4, where=rows != 2)
    return x**2, {"plain": x - 5, "level": js.Equality(jnp.array([x, -x])), "each": family}, "aux"


def test_L_its_gradient_and_its_report():
    rows = jnp.array([1, 3, 3, 2])
    L = js.Lagrangian(terms, 2.0, rows)
    assert jax.tree.map(jnp.shape, L.y0) == {"plain": (), "level": (2,), "each": (4,)}
    assert {"plain": js.sets.NonNegative(), "level": None, "each": js.sets.NonNegative()} == L.Y
    y = {"plain": 1.0, "level": jnp.array([2.0, 1.0]), "each": jnp.arange(4.0)}
    (value, report), (gx, gy) = jax.value_and_grad(L.with_report, (0, 1), has_aux=True)(
        2.0, y, rows
    )
    assert (value, gx) == (4 - 3 + 2 + 38, 4 + 1 + 1 + 19)
    assert gy["each"].tolist() == [0, 2, 0, 12]
    found = {name: v.tolist() for name, v in report.violations.items()}
    assert found == {"plain": 0, "level": [2, 2], "each": [2, 6, 6, 0]}
    assert (report.loss, report.values["plain"], report.max_violation) == (4, -3, 6)
    assert L.report(2.0, jnp.arange(3)).aux == "aux"


def test_a_proxy_moves_the_model_and_the_value_moves_the_multiplier():
    L = js.Lagrangian(lambda x: (0.0, {"c": js.Inequality(jnp.sign(x), proxy=x**2)}), 3.0)
    assert jax.grad(L, (0, 1))(3.0, {"c": 2.0}) == (12, {"c": 1})


def test_a_rate_is_held_to_its_true_value_and_not_its_proxy():
    """The offset nearest to 1 at which a tenth of the scores is positive."""
    scores = norm.ppf((np.arange(1000) + 0.5) / 1000)
    L = js.Lagrangian(lambda x, b: ((x - 1) ** 2, {"rate": js.rate(x + b[0]) - 0.1}), 0.0, [scores])
    opt = js.minimax(optax.adam(1e-2), Y=L.Y)
    _, state = train(opt, L, (jnp.zeros(()), L.y0), [scores], 4000)
    np.testing.assert_allclose(js.averaged(state)[0], norm.ppf(0.1), atol=0.03)


def test_an_absent_group_has_no_rate_and_where_leaves_it_out():
    def terms(x, member):
        share = js.rate(x * jnp.ones(2), member)
        return x, {"c": js.Inequality(share, where=member.any())}

    nobody = jnp.zeros(2, bool)
    L = js.Lagrangian(terms, 1.0, nobody)
    assert jnp.isnan(L.report(1.0, nobody).values["c"])
    assert jax.value_and_grad(L, (0, 1))(1.0, {"c": 2.0}, nobody) == (1, (1, {"c": 0}))


def test_one_multiplier_for_each_example_of_which_a_batch_touches_a_few():
    """The shortest x with x[i] ≥ floor[i]. Batches never hold the last four."""
    floors, size = np.linspace(-1, 2, 44), 4

    def terms(x, batch):
        (rows,) = batch
        excess = js.Inequality(jnp.asarray(floors)[rows] - x[rows], index=rows, size=44)
        return x @ x / 2, {"floor": excess}

    L = js.Lagrangian(terms, jnp.zeros(44), [np.arange(size)])
    opt, params = js.minimax(optax.sgd(0.01), Y=L.Y), (jnp.ones(44), L.y0)
    (_, y), state = train(opt, L, params, [np.arange(40)], 20_000, batch_size=size)
    expected = np.maximum(floors, 0) * (np.arange(44) < 40)
    x, mean = js.averaged(state)
    np.testing.assert_allclose(x, expected, atol=0.05)
    np.testing.assert_allclose(mean["floor"] * size / 40, expected, atol=0.1)
    assert not y["floor"][40:].any()


def test_a_traced_index_out_of_range_makes_L_nan():
    L = js.Lagrangian(terms, 2.0, jnp.arange(2))
    assert jnp.isnan(jax.jit(L)(2.0, L.y0, jnp.array([0, 4])))


ONES = jnp.ones(2)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: js.Lagrangian(lambda x: x, 1.0), "a loss and a dict of constraints"),
        (lambda: js.Lagrangian(lambda x: (x, {}), ONES), "loss must be a scalar"),
        (lambda: js.Lagrangian(lambda x: (0.0, {"c": x < 1}), ONES), "write a - b"),
        (lambda: js.Lagrangian(lambda x: (0.0, {"c": x}), ONES)(ONES, {"c": 0.0}), "shapes"),
        (lambda: js.Inequality(ONES, proxy=1.0), "`proxy` has the shape"),
        (lambda: js.Inequality(1.0, where=ONES), "`where` has the shape"),
        (lambda: js.Inequality(ONES, index=[0, 1]), "go together"),
        (lambda: js.Inequality(ONES, index=[0, 2], size=2), "must be below 2"),
        (lambda: js.Inequality(ONES, index=ONES, size=2), "must hold integers"),
        (lambda: js.Inequality(ONES, index=[0], size=2), "must begin with the shape"),
        (lambda: js.rate(ONES, softness=0), "must be positive"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

"""Points exactly on a kink or a guard, where autodiff gives a slope that L does not have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu
from jax.scipy.special import rel_entr

import jaxsaddle as js
from jaxsaddle.core.problem import Point
from jaxsaddle.functions.ties import untied
from jaxsaddle.sets import Box, NonNegative, Simplex

C, ZEROS = np.array([1.0, 1.5, 2, 0.3]), np.zeros(4)
COUNTS = np.array([100, 0, 50, 0.1])
safe = lambda x: jnp.where(x > 0, x, 1)
cancelling = lambda x: jnp.sum(x * x / 2 + relu(x) - relu(-x) / 2)
hidden = jax.custom_vjp(cancelling)
hidden.defvjp(lambda x: (cancelling(x), x), lambda x, weight: jax.vjp(cancelling, x)[1](weight))

# The function, its start, its options and the answer.
CASES = {
    "a step lands on the guard": (
        lambda x: 5 * C @ x + x @ jnp.log(safe(x)), ZEROS, {"X": Simplex()}, jax.nn.softmax(-5 * C),
    ),
    "rel_entr from a vertex": (
        lambda x: rel_entr(x, C).sum() + 5 * C @ x,
        np.eye(4)[3], {"X": Simplex()}, jax.nn.softmax(np.log(C) - 5 * C),
    ),
    "a guarded root": (
        lambda x: C @ x - 2 * jnp.where(x > 0, jnp.sqrt(safe(x)), 0).sum(),
        ZEROS, {"X": NonNegative()}, C**-2,
    ),
    "a guarded perspective": (
        lambda v: jnp.where(v[0] > 0, v[1] ** 2 / safe(v[0]), 0) + v[0] / 10 - v[1] + v[0] ** 2,
        np.zeros(2), {"X": NonNegative()}, [0.075, 0.0375],
    ),
    "clip at a bound": (lambda x: C @ (x.clip(0, 5) - 0.7 * x), ZEROS + 5, {"X": Box(0, 5)}, 0),
    "a clipped logarithm": (
        lambda p: -COUNTS @ jnp.log(p.clip(1e-10, 1)), ZEROS, {"X": Simplex()}, COUNTS / 150.1,
    ),
    "a floored root": (
        lambda x: 20 * C @ x - 2 * jnp.sqrt(jnp.maximum(x, 1e-12)).sum(),
        ZEROS + 1, {"X": NonNegative()}, (20 * C) ** -2,
    ),
    "a tiny threshold": (
        lambda x: 5 * C @ x + x @ jnp.log(jnp.where(x > 1e-12, x, 1)),
        ZEROS, {"X": Simplex()}, jax.nn.softmax(-5 * C),
    ),
    "a steep origin": (
        lambda x: C @ x - jnp.log(x + 1e-30).sum(), ZEROS + 1, {"X": NonNegative()}, 1 / C,
    ),
    "kept kinks": (cancelling, ZEROS, {"kinks": "keep"}, -0.5),
    "hidden kinks": (lambda x: hidden(x - 1), ZEROS + 1, {}, 0.5),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_a_false_slope_does_not_pass_for_the_answer(name):
    f, x0, options, answer = CASES[name]
    sol = js.minimize(f, x0, max_steps=1000, **options)
    assert sol.success
    np.testing.assert_allclose(sol.x, answer, atol=1e-6)


def test_an_answer_of_zero_passes_though_l_is_evaluated_beside_it():
    huber = lambda r: jnp.where(jnp.abs(r) < 1, r * r / 2, jnp.abs(r) - 0.5).sum()
    sol = js.minimize(huber, ZEROS)
    assert sol.success and sol.steps == 0


def test_a_kink_whose_traced_weight_has_the_wrong_sign_gives_no_false_slope():
    f = lambda x, w: jnp.sum(w * jnp.minimum(x, 5) - 0.7 * x)
    solve = jax.jit(lambda w: js.minimize(f, ZEROS + 5, X=Box(0, 5), args=(w,)))
    np.testing.assert_allclose(solve(1.0).x, 0, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_point_moves_by_roundings_and_into_its_box(dtype):
    v = np.array([0, 0, 5, 3, 2], dtype)
    box = Box(np.array([0, -1, 0, 0, 2], dtype), np.array([1, 0, 5, 5, 2], dtype))
    moved = untied(Point(box, js.sets.Free()), Point(jnp.asarray(v), None)).x
    np.testing.assert_array_equal(np.sign(moved - v), [1, -1, -1, 1, 0])
    np.testing.assert_allclose(moved, v, rtol=3 * np.finfo(dtype).eps, atol=1e-18)

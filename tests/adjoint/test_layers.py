"""The Equinox layers, and the examples that train through them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from examples import decision_focused, recover_game

PROGRAM = js.LinearProgram([1.0, 2.0], [[1.0, 1.0]], [1.0], [1.0])


def weights(layer):
    return [v.tolist() for v in jax.tree.leaves(eqx.filter(layer, eqx.is_inexact_array))]


def test_only_what_is_learned_is_a_weight():
    given = recover_game.Game(jnp.ones(1)), jnp.zeros(1), jnp.zeros(1), js.sets.Simplex(2.0)
    assert weights(js.SaddleLayer(*given)) == [[1.0]]
    assert weights(js.SaddleLayer(*given, learn_sets=True)) == [[1.0], 2.0]
    assert weights(js.ProgramLayer(PROGRAM, learn="A")) == [[[1.0, 1.0]]]


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="inputs"):
        js.ProgramLayer(PROGRAM, "Q")
    with pytest.raises(ValueError, match="learn"):
        js.ProgramLayer(PROGRAM, "c", learn="c")
    with pytest.raises(ValueError, match="output"):
        js.ProgramLayer(PROGRAM, output="z")
    with pytest.raises(TypeError, match="tolerance"):
        js.ProgramLayer(PROGRAM, tolerance=1e-3)
    with pytest.raises(TypeError, match="inputs"):
        js.ProgramLayer(PROGRAM)()


def test_a_smoothed_lp_has_a_derivative_by_its_costs(quick_jit):
    """On the simplex the answer is the projection of c/ε, which has two entries above zero."""
    ones = np.ones((1, 3), np.float32)
    lp = js.LinearProgram(ones[0], ones, 1, 1, maximize=True)
    layer = js.ProgramLayer(lp, smoothing=0.5, metric="factored")
    x, by_c = quick_jit(lambda c: (layer(c), jax.jacfwd(layer)(c)))(np.float32([1, 1.1, 0]))
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, [0.4, 0.6, 0], atol=1e-4)
    np.testing.assert_allclose(by_c, [[1, -1, 0], [-1, 1, 0], [0, 0, 0]], atol=1e-3)


def test_smoothing_adds_to_a_fixed_q():
    qp = js.QuadraticProgram(np.ones((2, 2)), [1.0, 2.0])
    assert js.ProgramLayer(qp, smoothing=2).settings.held.Q.tolist() == [[3, 1], [1, 3]]
    for wrong in dict(smoothing=-1), dict(smoothing=np.nan), dict(smoothing=1, learn="Q"):
        with pytest.raises(ValueError, match="smoothing"):
            js.ProgramLayer(qp, **wrong)


@pytest.mark.long
def test_payoffs_are_recovered():
    before, after = recover_game.main(steps=100)
    assert after < 0.1 * before


@pytest.mark.long
def test_training_through_the_program_lowers_regret():
    before, after = decision_focused.main(steps=100)
    assert after < 0.9 * before

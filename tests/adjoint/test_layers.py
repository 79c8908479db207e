"""The Equinox layers, and the examples that train through them."""

import equinox as eqx
import jax
import jax.numpy as jnp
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


def test_payoffs_are_recovered():
    before, after = recover_game.main(steps=100)
    assert after < 0.1 * before


def test_training_through_the_program_lowers_regret():
    before, after = decision_focused.main(steps=100)
    assert after < 0.9 * before

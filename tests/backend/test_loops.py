"""Loops that XLA compiles without copying their bodies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle._backend.jaxprs import equations
from jaxsaddle._backend.loops import while_flagged

LARGE = 1000  # equations


def test_each_member_of_a_batch_ends_at_its_own_round():
    double = lambda v: while_flagged(lambda v: v < 10, lambda v: 2 * v, v)
    np.testing.assert_array_equal(jax.vmap(double)(jnp.array([1, 3, 11])), [16, 12, 11])


def function(c):
    return js.solve(lambda x, y: (x - c) @ y, np.zeros(200), np.zeros(200), js.sets.Box(0, 1)).x


def program(c):
    return js.LinearProgram(c, np.eye(200)[:5], row_upper=np.ones(5)).solve().x


@pytest.mark.parametrize("solve", [function, program])
def test_no_large_loop_of_a_solve_has_a_condition_that_reads_one_entry(solve):
    entries = []
    for eqn in equations(jax.make_jaxpr(solve)(np.ones(200)).jaxpr):
        if eqn.primitive.name != "while":
            continue
        condition, body = eqn.params["cond_jaxpr"].jaxpr, eqn.params["body_jaxpr"].jaxpr
        read = {id(v) for inner in condition.eqns for v in inner.invars}
        if len(list(equations(body))) > LARGE:
            entries.append(sum(id(v) in read for v in condition.invars))
    assert min(entries) >= 2

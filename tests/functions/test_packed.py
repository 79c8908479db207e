"""Points of many arrays are solved as a few, and nothing else shows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import make_lifted_task

TARGETS = {name: np.arange(1.0, 3 + k % 2) * (k - 2) for k, name in enumerate("abcdef")}
START = jax.tree.map(np.zeros_like, TARGETS)


def distance(x, _=None):
    return sum(jnp.sum((x[name] - TARGETS[name]) ** 2) / 2 for name in x)


def arrays(start, solver=None):
    posed = pose(lambda x, y: sum(map(jnp.sum, x)), start, None, None, None, ())
    start = make_lifted_task(*posed, "auto", solver or js.Adaptive(), None, 10)[1]
    return [v.shape for v in jax.tree.leaves(start)]


def test_what_is_packed():
    assert arrays([np.ones(2), np.ones((2, 2)), 1.0, 1.0, np.ones(3)]) == [(11,)]
    assert arrays([np.ones(2)] * 4) == [(2,)] * 4
    assert arrays([np.ones(2)] * 5, js.Classic()) == [(2,)] * 5
    assert arrays([np.ones(500)] * 5 + [1.0]) == [(5, 500), ()]  # Five series are still a chain.


def test_the_answer_its_path_and_its_derivative_by_a_bound():
    def solve(upper):
        L = lambda x, y: distance(x) + jnp.abs(x["b"]).sum() / 2
        sol = js.solve(
            L, START, None, {name: js.sets.Box(-9, upper) for name in START}, history=True
        )
        return sol.x, sol

    x, change, sol = jax.jvp(solve, (2.5,), (1.0,), has_aux=True)
    assert sol.success and jax.tree.structure(sol.history.path[0]) == jax.tree.structure(START)
    for name, target in TARGETS.items():
        np.testing.assert_allclose(x[name], np.minimum(target + (name == "b") / 2, 2.5), atol=1e-6)
        np.testing.assert_allclose(change[name], target > 2.5, atol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_constraints_keep_their_multipliers_and_their_proof():
    ineq = {name: lambda x, total, name=name: x[name].sum() - total for name in START}
    solve = lambda total: js.minimize(distance, START, ineq, X=js.sets.Box(-50), args=total)
    sol = solve(0.0)
    for name, target in TARGETS.items():
        np.testing.assert_allclose(sol.multipliers.ineq[name], max(target.mean(), 0), atol=1e-6)
    assert solve(-120.0).status == js.Status.infeasible

"""States that version 0.1.0 saved halfway through a run must load and go on to the answer.

The files are never made again. `python tests/stored/test_stored.py FOLDER` writes a new set.
"""

import sys
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp

import jaxsaddle as js
from jaxsaddle.linalg.sparse import folded, layout
from jaxsaddle.programs.factored import choice

FOLDER = Path(__file__).parent / "0.1.0"
Y = js.sets.NonNegative()


def L(x, y):
    """The point nearest to (1, 2) whose entries sum to 1 at most is (0, 1)."""
    return jnp.sum((x - jnp.array([1.0, 2.0])) ** 2) + y * (x.sum() - 1)


def linear():
    A = sp.csr_array([[1, 1], [1, -1]])
    return js.LinearProgram([3, 2], A, [None, 1], [4, 2], maximize=True).init()


def sparse_factor():
    """The point nearest to all ones, under equations that all ones meets."""
    places = np.arange(120)
    A = sp.csr_array(np.vstack([places % k == r for k in (3, 7) for r in range(k)]).astype(float))
    qp = js.QuadraticProgram(sp.eye_array(120), -np.ones(120), A, A.sum(1), A.sum(1))
    with mock.patch.object(choice, "band", lambda _: None):  # As for a large program.
        return qp.init(metric="factored")


RUNS = {
    "sparse": (sparse_factor, np.ones(120)),
    "function": (lambda: js.init(L, jnp.zeros(2), 0.0, Y=Y), [0, 1]),
    "classic": (lambda: js.init(L, jnp.zeros(2), 0.0, Y=Y, solver=js.Classic()), [0, 1]),
    "linear": (linear, [3, 1]),
    "quadratic": (lambda: js.QuadraticProgram(np.eye(2), [-1, -2], [[1, 1]], 1, 1).init(), [0, 1]),
}


def untrained():
    params = jnp.zeros(2), jnp.zeros(())
    return params, js.optimizer(Y=Y).init(params)


@jax.jit
def train(carry, count):
    def update(_, carry):
        (params, state), value_fn = carry, lambda params: L(*params)
        grads = jax.grad(value_fn)(params)
        updates, state = js.optimizer(Y=Y).update(grads, state, params, value_fn=value_fn)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, count, update, carry)


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_run_goes_on(name):
    make, answer = RUNS[name]
    run = eqx.tree_deserialise_leaves(FOLDER / f"{name}.eqx", make())
    assert run.state.steps > 0 and not run.done
    sol = js.step(run, 100_000).solution
    assert sol.success
    np.testing.assert_allclose(sol.x, answer, atol=1e-6)


@pytest.mark.parametrize("module, limit", [(layout, "CACHED"), (folded, "MANY_CHUNKS")])
def test_a_saved_run_loads_however_the_matrix_is_laid_out(monkeypatch, tmp_path, module, limit):
    """Version 0.1.0 laid out every matrix as a small one."""
    A = sp.csr_array(np.tril(np.ones((8, 8))))
    make = lambda: js.LinearProgram(np.arange(8.0, 0, -1), A, np.arange(1.0, 9), None)
    eqx.tree_serialise_leaves(tmp_path / "run.eqx", js.step(make().init(), 1))
    monkeypatch.setattr(module, limit, -1)
    assert not make().A.by_row.is_basic
    run = eqx.tree_deserialise_leaves(tmp_path / "run.eqx", make().init())
    np.testing.assert_allclose(js.step(run, 100_000).solution.x, 1, atol=1e-6)


def test_a_saved_optimizer_goes_on():
    loaded = eqx.tree_deserialise_leaves(FOLDER / "optimizer.eqx", untrained())
    assert loaded[1].evaluations > 0
    (x, y), _ = train(loaded, 2000)
    np.testing.assert_allclose([*x, y], [0, 1, 2], atol=1e-3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := Path(sys.argv[1])).mkdir()
    for name, (make, _) in RUNS.items():
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", js.step(make(), 1))
    eqx.tree_serialise_leaves(folder / "optimizer.eqx", train(untrained(), 10))

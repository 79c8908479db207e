"""Four devices, and two processes, give the answer of one device."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsaddle as js
from tests.backend import worker


def launch(folder, *argument_lists):
    """Run a worker for each list at once, and return their results."""
    env = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    env["JAX_PLATFORMS"] = "cpu"
    outs, processes = [folder / f"{i}.json" for i in range(len(argument_lists))], []
    try:
        for out, arguments in zip(outs, argument_lists, strict=True):
            command = [sys.executable, worker.__file__, out, *map(str, arguments)]
            processes.append(subprocess.Popen(command, env=env))
        assert [process.wait(timeout=400) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [json.loads(out.read_text()) for out in outs]


@pytest.fixture(scope="module")
def one():
    game = worker.solve_game(*worker.game_data())
    program = worker.program().solve(worker.TOL, metric="diagonal")
    return dict(game=worker.summary(game), program=worker.summary(program))


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    return launch(tmp_path_factory.mktemp("four"), [])[0]


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    return launch(tmp_path_factory.mktemp("two"), [port, 0], [port, 1])


def assert_same_answer(found, wanted):
    assert found["status"] == wanted["status"] == "converged"
    for name in "value", "x", "y":
        np.testing.assert_allclose(found[name], wanted[name], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["game", "program"])
@pytest.mark.long
def test_four_devices_give_the_answer_of_one(one, four, name):
    assert_same_answer(four[name], one[name])


@pytest.mark.long
def test_a_function_keeps_its_sharding_and_its_matrix_is_never_gathered(four):
    assert four["gathered"] == dict(held=40 * 24, sent=40 * 24)
    assert four["game"]["parts"] == [24 // 4, 40 // 4]
    assert four["game"]["held"] == 40 * 24 // 4
    assert four["game"]["sent"] <= 40


@pytest.mark.long
def test_the_matrices_of_a_program_are_never_gathered(four):
    part_of_Q = 14 * 53
    assert worker.program().A.nnz > part_of_Q
    assert four["program"]["held"] == part_of_Q
    assert four["program"]["sent"] <= 4 * 14


@pytest.mark.long
def test_four_devices_give_the_gradients_of_one(four):
    wanted = jax.jit(worker.gradients)(worker.program(), *worker.game_data())
    for found, one in zip(four["gradients"], wanted, strict=True):
        assert np.abs(one).max() > 1e-3
        np.testing.assert_allclose(found[: len(one)], one, atol=1e-6)  # Sparse values are padded.
    assert four["gradient_parts"] == 40 * 24 // 4


@pytest.mark.long
def test_a_batch_of_programs_is_spread_over_devices(four):
    np.testing.assert_allclose(four["batch"], [0, 2, 4, 6], atol=1e-6)


@pytest.mark.long
def test_sharded_products_and_their_derivatives(four):
    assert max(four["products"]) < 1e-13


@pytest.mark.parametrize("name", ["game", "program"])
@pytest.mark.long
def test_each_of_two_processes_reads_the_answer_of_one_device(one, two, name):
    assert_same_answer(two[0][name], one[name])
    assert two[0][name] == two[1][name]


@pytest.mark.long
def test_each_of_two_processes_holds_half(two):
    for process in two:
        assert process["held"] == (worker.program().A.nnz + 1) // 2
        assert process["game"]["parts"] == [12, 20]
        assert process["game"]["text"].startswith("Solution: converged")


def test_wrong_input_to_a_sharded_program_is_named():
    mesh = jax.make_mesh((1,), ("devices",))
    lp = js.LinearProgram([1, 2], scipy.sparse.csr_array([[1.0, 1.0]]), 1, 1)
    with pytest.raises(TypeError, match="`mesh`"):
        lp.shard(jax.devices())
    sharded = lp.shard(mesh)
    with pytest.raises(ValueError, match="another mesh"):
        sharded.shard(jax.make_mesh((1,), ("other",)))
    for wrong in [1.0, 2.0, 3.0], [1.0, np.nan], np.ones((1, 3)):
        with pytest.raises(ValueError, match="`A`"):
            sharded.replace(A=wrong)
    with pytest.raises(ValueError, match="one device"):
        sharded.solve(worker.TOL, metric="factored")


def test_an_open_sharding_beside_a_numpy_constant():
    mesh = jax.make_mesh((1,), ("devices",))
    with jax.set_mesh(mesh):
        start = worker.split(mesh, np.zeros(4))
        sol = js.solve(lambda x, _: x @ (x - np.arange(4.0)), start, None)
    np.testing.assert_allclose(sol.x, np.arange(4.0) / 2, atol=1e-6)

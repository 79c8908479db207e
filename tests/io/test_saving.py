"""`save` and `load`: what comes back, and what each kind of wrong file is told."""

import io
import json
import os
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.io.saving import archive

WRITERS = pytest.mark.parametrize("write", [js.save, eqx.tree_serialise_leaves], ids=["js", "eqx"])


def L(x, y, target):
    return jnp.sum((x - target) ** 2) + y * (x.sum() - 1)


def begin(L=L, target=(1.0, 2.0), start=0.0, Y=js.sets.NonNegative()):  # noqa: B008
    return js.init(L, jnp.full(len(target), start), 0.0, Y=Y, args=(jnp.array(target),))


def mixed(k):
    arrays = jnp.full((2, 3), k, jnp.bfloat16), np.full(0, k), np.float32(k), jnp.asarray(k / 2)
    return {"arrays": arrays, "a/b": [k, k / 4, k > 0, None, "text", abs]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


@pytest.fixture(scope="module")
def run():
    return js.step(begin(), 1)


@WRITERS
def test_a_loaded_run_takes_the_same_steps(write, path, run):
    write(path, {"epoch": 3, "run": run})
    loaded = js.load(path, {"epoch": 0, "run": begin(start=5.0)})
    assert loaded["epoch"] == 3 and eqx.tree_equal(loaded["run"], run)
    assert eqx.tree_equal(js.step(loaded["run"], 1000).state, js.step(run, 1000).state)


@WRITERS
def test_every_kind_of_leaf_comes_back_as_it_was(write, path):
    write(path, mixed(3))
    loaded = js.load(path, mixed(0))
    assert eqx.tree_equal(loaded, mixed(3), typematch=True) and loaded["arrays"][3].weak_type


def test_random_keys_and_open_files():
    js.save(file := io.BytesIO(), jax.random.key(7))
    assert js.load(io.BytesIO(file.getvalue()), jax.random.key(0)) == jax.random.key(7)


def test_leaves_go_by_name_and_numpy_reads_them(path):
    before, after = (
        type("Pair", (eqx.Module,), {"__annotations__": dict.fromkeys(order, int)})
        for order in ("ab", "ba")
    )
    js.save(path, before(a=1, b=2))
    loaded = js.load(path, after(0, 0))
    assert (loaded.a, loaded.b) == (1, 2) and np.load(path)[".b"] == 2


@WRITERS
def test_a_file_cut_anywhere_is_truncated(write):
    like = [np.arange(3.0), np.arange(3.0), 1]
    write(file := io.BytesIO(), like)
    for size in range(len(file.getvalue())):
        with pytest.raises(js.LoadError, match="truncated"):
            js.load(io.BytesIO(file.getvalue()[:size]), like)


def test_a_changed_byte_never_changes_a_number():
    js.save(file := io.BytesIO(), np.arange(3.0))
    refused = 0
    for place in range(len(file.getvalue())):
        content = bytearray(file.getvalue())
        content[place] ^= 0x15
        try:
            assert js.load(io.BytesIO(content), np.zeros(3)).tolist() == [0, 1, 2]
        except js.LoadError:
            refused += 1
    assert refused > 24


@WRITERS
@pytest.mark.parametrize(
    "like, cause",
    [
        (lambda: begin(target=(1.0, 2.0, 3.0)), r"float64\[2\] in the file, but float64\[3\]"),
        (lambda: begin(target=(1.0, 2.001)), "other data.*same_data=False"),
        (lambda: {"a": jnp.zeros(5)}, r"like\['a'\]"),
    ],
)
def test_a_file_of_another_problem(write, path, run, like, cause):
    write(path, run)
    with pytest.raises(js.LoadError, match=f"state.npz is of another problem.*{cause}"):
        js.load(path, like())


@pytest.mark.parametrize(
    "other", [{"L": lambda x, y, target: L(x, y, target) + x[0]}, {"Y": js.sets.Free()}]
)
def test_another_function_or_set_with_the_same_leaves(path, run, other):
    js.save(path, run)
    with pytest.raises(js.LoadError, match="another problem.*another L or set"):
        js.load(path, begin(**other), same_data=False)


def test_a_run_with_constraints_loads_into_one_from_another_start(path):
    def constrained(start, most=1.0):
        X = js.sets.Constraints(ineq=lambda x, most: x @ x - most, args=(jnp.array(most),))
        return js.init(lambda x, y: jnp.abs(x - 2).sum() + x @ x, jnp.full(2, start), (), X)

    js.save(path, run := constrained(0.1))
    assert eqx.tree_equal(js.load(path, constrained(30.0)), run)
    with pytest.raises(js.LoadError, match="other data"):
        js.load(path, constrained(0.1, most=2.0))


def test_the_data_may_come_from_the_file(path, run):
    js.save(path, run)
    assert eqx.tree_equal(js.load(path, begin(target=(5.0, 6.0)), same_data=False), run)
    for blank in jax.tree.map(jnp.zeros_like, run), eqx.filter_eval_shape(lambda: run):
        assert eqx.tree_equal(js.load(path, blank).state, run.state)


def test_another_precision_or_a_leaf_too_many(path):
    js.save(path, [np.ones(2), 1])
    with pytest.raises(js.LoadError, match="jax_enable_x64"):
        js.load(path, [np.ones(2, np.float32), 1])
    with pytest.raises(js.LoadError, match=r"another problem.*`\[1\]`, which `like` lacks"):
        js.load(path, [np.ones(2)])


def test_a_later_version_and_a_foreign_file(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(archive.MANIFEST, json.dumps({"version": 99, "release": "7.0"}))
    with pytest.raises(js.LoadError, match=r"later version.*99, by jaxsaddle 7\.0"):
        js.load(path, 0)
    for write in lambda: np.savez(path, a=1), lambda: path.write_text("NAME model"):
        write()
        with pytest.raises(js.LoadError, match="not a saved state"):
            js.load(path, 0)


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    js.save(path, 1)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*state.npz"):
        js.save(path, 2)
    assert js.load(path, 0) == 1 and os.listdir(path.parent) == [path.name]


def test_wrong_calls(path, run):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda v: js.save(path, v))(1.0)
    with pytest.raises(TypeError, match="`state` must be a pytree of arrays"):
        js.save(run, path)
    with pytest.raises(TypeError, match="`path` must be"):
        js.load(run, path)

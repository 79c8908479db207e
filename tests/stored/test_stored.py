"""States that a release saved halfway through a run must load and go on to the answer."""

import functools
import io
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxsaddle as js
from jaxsaddle.linalg.sparse import folded, layout

from .cases import FIRST_CASES, OPTIMIZERS, REWRITTEN, RUNS, begin, names, train

FIRST = Path(__file__).parent / "0.1.0"
LEAVES = json.loads((FIRST / "leaves.json").read_text())
# Private fields of 0.1.0 and the names that their places have now.
RENAMED = {
    "gauge.size": "scales.size",
    "gauge.scale": "scales.terms",
    "gauge.ceiling.x": "trend.growth",
    "gauge.ceiling.y": "trend.roughness",
    "memory.residual": "memory.units",
    "memory.seed": "memory.stamp",
    "watch.extent": "watch.edges",
    "memory.watch": "memory.progress",
}

fresh = functools.cache(begin)


def files(cases):
    paths = sorted(path for name in cases for path in FIRST.parent.glob(f"*/{name}.*"))
    assert {path.stem for path in paths} == set(cases)
    by_case = sorted(paths, key=lambda path: path.stem)
    return pytest.mark.parametrize("path", by_case, ids=lambda p: f"{p.parent.name}/{p.stem}")


def arrays_of(path):
    with open(path, "rb") as file:
        while file.peek(1):
            yield np.load(file)


def numbers(tree):
    return np.concatenate([np.ravel(v) for v in jax.tree.leaves(tree) if eqx.is_inexact_array(v)])


@pytest.mark.parametrize("name", FIRST_CASES)
def test_the_leaves_have_their_old_order(name):
    """Files of 0.1.0 go by position, so two leaves of one shape could change places unnoticed."""
    listed = LEAVES[name]
    for old, new in RENAMED.items():
        listed = listed.replace(old, new)
    assert names(fresh(name)) == listed.split()
    loaded = eqx.tree_deserialise_leaves(FIRST / f"{name}.eqx", fresh(name))
    np.testing.assert_array_equal(numbers(loaded), numbers(js.load(FIRST / name, fresh(name))))
    if name in RUNS:  # The arrays that L reads have numbers for names.
        problems = fresh(name).task.problem, loaded.task.problem
        ours, stored = (numbers(getattr(problem, "function", problem)) for problem in problems)
        np.testing.assert_allclose(ours, stored, rtol=1e-5, atol=1e-12)


@files(RUNS)
def test_a_saved_run_goes_on(path):
    run = js.load(path, fresh(path.stem))
    assert run.state.steps > 0 and run.state.status == js.Status.running
    sol = js.step(run, 100_000).solution
    assert sol.success
    np.testing.assert_allclose(numbers(sol.x), RUNS[path.stem][1], atol=100 * run.task.tol)
    if sol.history is not None:
        assert sol.history.trimmed().steps.tolist() == list(range(1, sol.steps + 1))


@files(REWRITTEN)
def test_a_rewritten_run_goes_on_from_its_point(path):
    like = fresh(path.stem)
    run = js.load(path, like)
    assert jax.tree.structure(run) == jax.tree.structure(like) and run.state.steps > 0
    if path.parent == FIRST:
        stored = dict(zip(LEAVES[path.stem].split(), arrays_of(path), strict=True))
        best = [v for name, v in stored.items() if name.startswith(".state.best.x")]
        assert numbers(best).any() and run.state.steps == stored[".state.steps"]
        np.testing.assert_allclose(numbers(run.solution.x), numbers(best), atol=1e-6)
    sol = js.step(run, 100_000).solution
    assert sol.success
    np.testing.assert_allclose(numbers(sol.x), REWRITTEN[path.stem][1], atol=100 * run.task.tol)


def test_rewritten_runs_among_other_leaves():
    order = "large_sets", "function", "kinked"
    content = b"".join((FIRST / f"{name}.eqx").read_bytes() for name in order)
    like = list(map(fresh, order))
    for name, run in zip(order, js.load(io.BytesIO(content), like), strict=True):
        assert eqx.tree_equal(run.state.best, js.load(FIRST / name, fresh(name)).state.best)
    with pytest.raises(js.LoadError, match="truncated"):
        js.load(io.BytesIO(content), [*like, 0])
    with pytest.raises(js.LoadError, match="another problem"):
        js.load(FIRST / "function", fresh("kinked"))


@files(OPTIMIZERS)
def test_a_saved_optimizer_goes_on(path):
    loaded = js.load(path, fresh(path.stem))
    assert numbers(loaded[0]).any()
    params, _ = train(path.stem, loaded, np.int32(2000))
    np.testing.assert_allclose(numbers(params), [0, 1, 2], atol=1e-3)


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

"""The layout of large matrices, forced on small ones, against SciPy."""

import re

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxsaddle as js
from benchmarks import generated
from jaxsaddle._backend import compiler
from jaxsaddle.linalg.sparse import folded
from jaxsaddle.linalg.sparse.operators import operator, symmetric_part
from jaxsaddle.programs import inputs
from tests.linalg.test_products import arrow, check, compiled, products, ragged


@pytest.fixture
def always(monkeypatch):
    for name, value in dict(MANY_CHUNKS=0, SWEEP=16, STRETCH=4).items():
        monkeypatch.setattr(folded, name, value)


def folds(matrix):
    """How many folds each of the two layouts has."""
    owners = matrix.by_row.owner, matrix.by_column.owner
    return tuple(len(owner) if isinstance(owner, tuple) else 0 for owner in owners)


@compiled
@pytest.mark.parametrize(
    "expected, counts",
    [
        (arrow(300), (2, 2)),
        (generated.l1_regression(3000).A, (1, 2)),
        (generated.transport(3000).A, (1, 0)),
        (sp.csr_array(np.arange(1.0, 2000)[None]), (1, 0)),
    ],
    ids=["arrow", "l1", "transport", "one row"],
)
def test_products(always, run, expected, counts):
    matrix = inputs.matrix(expected, "A", expected.shape[1])
    assert folds(matrix) == counts
    check(run, matrix, expected)


@pytest.mark.parametrize("seed", range(4))
def test_entries_in_any_order_with_repeats_and_padding(always, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(int(size) for size in rng.integers(20, 300, 2))
    places = (rng.random((2500, 2)) ** rng.uniform(1, 6, 2) * shape).astype(np.int32)
    values = rng.normal(size=2500)
    expected = sp.csr_array((values[100:], places[100:].T), shape)
    places[:100] = shape
    matrix = inputs.matrix(BCOO((values, places), shape=shape), "A", shape[1])
    assert all(folds(matrix))
    got = jax.jit(products)(matrix, x := rng.normal(size=shape[1]), y := rng.normal(size=shape[0]))
    np.testing.assert_allclose(got[0], expected @ x, atol=1e-11)
    np.testing.assert_allclose(got[1], expected.T @ y, atol=1e-11)


@pytest.mark.parametrize("mirrored", [True, False])
def test_the_symmetric_part(always, mirrored):
    M, x = ragged()[:, :70] + arrow(70), np.arange(70.0)
    M = M + 2 * M.T if mirrored else M
    Q = inputs.matrix(M, "Q", 70)
    assert all(folds(Q))
    np.testing.assert_allclose(symmetric_part(Q).times(x), (M + M.T) @ x / 2, atol=1e-10)


@pytest.mark.parametrize("most_numbers", [compiler.MOST_NUMBERS, 0], ids=["kernels", "threads"])
def test_a_program_is_solved(always, monkeypatch, most_numbers):
    monkeypatch.setattr(compiler, "MOST_NUMBERS", most_numbers)
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())
    model = generated.l1_regression(1000)
    lp, bounds = js.LinearProgram(*model[:6]), np.c_[model.lower, model.upper]
    expected = scipy.optimize.linprog(model.c, A_eq=model.A, b_eq=model.row_lower, bounds=bounds)
    assert all(folds(lp.A))
    assert lp.solve(metric="diagonal").value == pytest.approx(expected.fun, rel=1e-7)


def test_it_is_batched_differentiated_and_exported(always):
    A = arrow(300).tocoo()
    matrix, (xs, ys) = inputs.matrix(A, "A", 300), np.random.default_rng(0).random((2, 3, 300))
    bilinear = lambda values, x, y: y @ operator(matrix.with_values(values)).times(x)
    gradients = jax.jit(jax.vmap(jax.grad(bilinear, (0, 1)), (None, 0, 0)))
    by_values, by_x = gradients(matrix.values, xs, ys)
    np.testing.assert_allclose(
        by_values, ys[:, matrix.pattern.rows] * xs[:, matrix.pattern.columns]
    )
    np.testing.assert_allclose(by_x, ys @ A, atol=1e-10)
    exported = jax.export.export(gradients, platforms=["cuda", "tpu"])(matrix.values, xs, ys)
    assert "callback" not in exported.mlir_module()


def test_the_chunks_are_not_fused_into_the_fold(always):
    """The product would be right, and twice as slow."""
    A = generated.l1_regression(3000).A
    matrix = operator(inputs.matrix(A, "A", A.shape[1]))
    text = jax.jit(type(matrix).times).lower(matrix, np.ones(A.shape[1])).compile().as_text()
    chunks = matrix.rows.tail.size // matrix.rows.tail.shape[-2]
    assert re.search(rf"= f64\[{chunks}\]", text[text.index("ENTRY") :])


def test_short_rows_are_not_padded_to_a_wide_chunk():
    lengths = np.tile([2, 2, 2, 3], 70_000)
    starts = np.r_[0, np.cumsum(lengths)]
    A = sp.csr_array((np.ones(starts[-1]), np.arange(starts[-1]), starts))
    matrix = inputs.matrix(A, "A", A.shape[1])
    assert any(folds(matrix))
    assert matrix.by_row.head.index.size + matrix.by_row.tail.index.size < 1.2 * A.nnz
    check(jax.jit(products), matrix, A)


def test_long_rows_and_columns_blow_up_neither_the_padding_nor_the_program():
    operations = []
    for size in 600_000, 1_200_000:
        matrix = inputs.matrix(arrow(size), "A", size)
        assert all(folds(matrix))
        for head, tail, _ in matrix.by_row, matrix.by_column:
            assert head.index.size + tail.index.size < 1.1 * matrix.nnz
        operations.append(len(jax.make_jaxpr(products)(matrix, *np.ones((2, size))).eqns))
    assert operations[0] == operations[1]

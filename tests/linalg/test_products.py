"""The sparse layout and its products, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from jaxsaddle._backend import compiler, kernel
from jaxsaddle.linalg.sparse import layout
from jaxsaddle.linalg.sparse.operators import operator, symmetric_part
from jaxsaddle.programs import inputs


def arrow(size):
    """A diagonal with one full row and one full column."""
    matrix = sp.eye_array(size, format="lil")
    matrix[0], matrix[:, [1]] = np.arange(1.0, size + 1), -np.arange(1.0, size + 1)[:, None]
    return matrix.tocsr()


def ragged():
    rng = np.random.default_rng(0)
    return sp.csr_array(
        rng.normal(size=(70, 90)) * (rng.random((70, 90)) < rng.random((70, 1)) ** 4)
    )


def products(matrix, x, y):
    A = operator(matrix)
    return A.times(x), A.transposed_times(y), abs(A).times(x)


def in_one_kernel(matrix, x, y):
    return kernel.as_kernel(lambda: products(matrix, x, y))


compiled = pytest.mark.parametrize(
    "run", [jax.jit(products), compiler.jit_kernels(in_one_kernel)], ids=["jit", "fused"]
)


def check(run, given, expected):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=expected.shape[1]), rng.normal(size=expected.shape[0])
    wanted = expected @ x, expected.T @ y, abs(expected) @ x
    for got, want in zip(run(given, x, y), wanted, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-11, atol=1e-11)


@compiled
@pytest.mark.parametrize(
    "matrix",
    [ragged(), arrow(300), sp.csr_array((4, 3)), sp.csr_array((0, 3)), sp.csr_array([[2.0]])],
    ids=["ragged", "arrow", "no entries", "no rows", "one entry"],
)
def test_products(run, matrix):
    check(run, inputs.matrix(matrix, "A", matrix.shape[1]), matrix)


@compiled
def test_products_in_the_layout_of_a_large_matrix(run, monkeypatch):
    for name, value in dict(CACHED=10, TOGETHER=4, NEARBY=16).items():
        monkeypatch.setattr(layout, name, value)
    expected = sp.csr_array(ragged() + sp.random_array((70, 90), density=0.1, rng=0))
    matrix = inputs.matrix(expected, "A", 90)
    assert matrix.by_row.head.index.ndim == matrix.by_row.tail.index.ndim == 3
    check(run, matrix, expected)
    x, Q = np.arange(90.0), expected.T @ expected
    np.testing.assert_allclose(symmetric_part(inputs.matrix(Q, "Q", 90)).times(x), Q @ x)


@pytest.mark.parametrize("form", [lambda A: BCOO.fromdense(A, nse=2000), BCSR.fromdense])
def test_jax_matrices_with_padding_or_traced_indices(form):
    expected = ragged()
    given = form(expected.toarray())
    check(jax.jit(products), inputs.matrix(given, "A", 90), expected)
    check(jax.jit(lambda A, x, y: products(inputs.matrix(A, "A", 90), x, y)), given, expected)


@pytest.mark.parametrize("mirrored", [True, False])
def test_the_symmetric_part(mirrored):
    M, x = ragged()[:, :70], np.arange(70.0)
    M = M + 2 * M.T if mirrored else M
    got = jax.jit(lambda Q: symmetric_part(Q).times(x))(inputs.matrix(M, "Q", 70))
    np.testing.assert_allclose(got, (M + M.T) @ x / 2, atol=1e-10)


def test_long_rows_and_columns_blow_up_neither_the_padding_nor_the_program():
    operations = []
    for size in 2_000, 50_000:
        matrix = inputs.matrix(arrow(size), "A", size)
        for head, tail, _ in matrix.by_row, matrix.by_column:
            assert head.index.size + tail.index.size < 1.1 * matrix.nnz
        operations.append(len(jax.make_jaxpr(products)(matrix, *np.ones((2, size))).eqns))
    assert operations[0] == operations[1]

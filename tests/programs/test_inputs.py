"""What the constructors accept and refuse. Nothing here compiles a solve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxsaddle as js

GOOD = dict(c=[1, 2], A=[[1, 1], [1, -1]], row_lower=[1, None], row_upper=[1e20, 3])


@pytest.mark.parametrize(
    "change, error, words",
    [
        (dict(c=[[1, 2]]), ValueError, "`c` must be a vector"),
        (dict(c=[1, np.nan]), ValueError, "`c` holds NaN.*index 1"),
        (dict(c="cheap"), TypeError, "`c` must be"),
        (dict(c=[1j, 2]), TypeError, "`c` must be"),
        (dict(A=[[1, 1], [1]]), TypeError, "`A` must be a rectangular"),
        (dict(A=np.ones((2, 3))), ValueError, r"`A`.*\(2\).*\(2, 3\)"),
        (dict(A=sp.csr_array([[np.inf, 0], [0, 1]])), ValueError, "`A` holds NaN or an infinity"),
        (dict(row_lower=[1, 2, 3]), ValueError, "`row_lower` must have one entry for each row"),
        (dict(row_lower=[1, 4]), ValueError, "`row_lower` is above `row_upper`.*index 1"),
        (dict(row_upper=[np.nan, 3]), ValueError, "`row_upper` holds NaN"),
        (dict(lower=1, upper=[2, 0]), ValueError, "`lower` is above `upper`"),
        (dict(lower=np.inf), ValueError, r"`lower` must not be \+inf"),
        (dict(offset=[1, 2]), ValueError, "`offset` must be a scalar"),
        (dict(maximize="yes"), TypeError, "`maximize`"),
        (dict(row_names=["only"]), ValueError, "`row_names` has 1 names for 2 rows"),
    ],
)
def test_bad_data_is_refused_by_name(change, error, words):
    with pytest.raises(error, match=words):
        js.LinearProgram(**GOOD | change)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, BCOO.fromdense])
@pytest.mark.parametrize(
    "Q, words",
    [
        ([[1.0, 0], [0, -1e-9]], "not positive semidefinite"),
        ([[1.0, 2], [2, 1]], "not positive semidefinite"),
        ([[0.0, 1], [1, 0]], "not positive semidefinite"),
        ([[2.0, 1], [0, 2]], "not symmetric"),
        ([[1.0, 0]], "must be square"),
    ],
)
def test_a_plainly_bad_q_is_refused(form, Q, words):
    with pytest.raises(ValueError, match=f"`Q`.*{words}"):
        js.QuadraticProgram(form(np.array(Q)), **GOOD)


def test_a_large_q_is_searched_for_negative_curvature():
    bands = lambda middle: sp.diags_array(
        [-1.0, middle, -1.0], offsets=[-1, 0, 1], shape=(3000,) * 2
    )
    assert js.QuadraticProgram(bands(2.0) @ bands(2.0), np.ones(3000)).Q.nnz == 14994
    with pytest.raises(ValueError, match="not positive semidefinite"):
        js.QuadraticProgram(bands(1.5), np.ones(3000))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_singular_q_with_rounding_in_it_is_accepted(dtype):
    root = (np.random.default_rng(0).normal(size=(3, 30)) * np.logspace(-4, 4, 30)).astype(dtype)
    assert js.QuadraticProgram(root.T @ root, np.ones(30, dtype)).Q.dtype == dtype


def test_maximising_needs_a_concave_objective():
    assert js.QuadraticProgram(-np.eye(2), **GOOD, maximize=True).maximize
    with pytest.raises(ValueError, match="not negative semidefinite"):
        js.QuadraticProgram(np.eye(2), **GOOD, maximize=True)


def test_lists_integers_none_and_1e20_become_full_float_vectors():
    lp = js.LinearProgram(**GOOD, upper=10**30)
    assert lp.row_lower.tolist() == [1, -np.inf] and lp.row_upper.tolist() == [np.inf, 3]
    assert lp.lower.tolist() == [0, 0] and lp.upper.tolist() == [np.inf, np.inf]
    assert {leaf.dtype for leaf in jax.tree.leaves(lp)} == {np.dtype(float)}


def test_float32_stays_float32_unless_it_is_mixed_with_float64():
    c, A = np.ones(2, np.float32), sp.eye_array(2, dtype=np.float32)
    assert js.LinearProgram(c, A, [1, 1], np.inf).row_lower.dtype == np.float32
    assert js.LinearProgram(c, A, np.ones(2), np.inf).A.dtype == np.float64


def test_the_program_does_not_share_memory_with_its_arguments():
    c, A = np.ones(2), sp.csr_array(np.eye(2))
    lp = js.LinearProgram(c, A, 0, 1)
    c[0] = A.data[0] = 7
    assert lp.c[0] == lp.A.values[0] == 1


def test_replace_keeps_the_layout_of_the_same_pattern():
    A = sp.csr_array(np.array([[1.0, 0], [2, 3]]))
    lp = js.LinearProgram([1, 1], A, 0, 1, name="toy")
    for new in lp.replace(A=2 * A), lp.replace(A=[2, 4, 6]):
        assert new.A.by_row.head.index is lp.A.by_row.head.index and new.name == "toy"
        np.testing.assert_array_equal(new.A.to_scipy().toarray(), 2 * A.toarray())
    np.testing.assert_array_equal(lp.replace(A=A.T).A.to_scipy().toarray(), A.T.toarray())
    with pytest.raises(ValueError, match="`lower` is above `upper`"):
        lp.replace(upper=-1)
    with pytest.raises(TypeError, match="cannot change `Q`"):
        lp.replace(Q=A)


def test_a_bad_start_or_a_stacked_leaf_is_refused():
    lp = js.LinearProgram(**GOOD)
    with pytest.raises(ValueError, match="`x0` must have one entry for each variable"):
        lp.solve(x0=[1, 2, 3])
    with pytest.raises(ValueError, match="`y0` holds NaN"):
        lp.solve(y0=[np.nan, 0])
    with pytest.raises(ValueError, match=r"`c` must be an array of shape \(2,\)"):
        eqx.tree_at(lambda p: p.c, lp, jnp.ones((5, 2))).solve()

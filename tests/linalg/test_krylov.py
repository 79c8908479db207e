"""The iterative solvers, against NumPy's."""

import jax
import numpy as np
import pytest

from jaxsaddle.linalg.krylov import conjugate_residual, least_squares

SIZE = 30


@jax.jit
def solve(K, t, b, max_steps):
    tol = 1e-11 if b.dtype == np.float64 else 1e-6
    return least_squares(lambda v: K @ v, lambda v: t * v, b, tol, max_steps)


def system(seed, rank, spread):
    """An indefinite matrix whose bad scaling t undoes, a right side, and the answer."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0][:, :rank]
    core = basis * rng.choice([-1, 1], rank) * np.geomspace(1, 1 / spread, rank) @ basis.T
    root, b = 10 ** rng.uniform(-3, 3, SIZE), rng.standard_normal(SIZE)
    return core / np.outer(root, root), root**2, b / root, np.linalg.pinv(core, 1e-12) @ b


@pytest.mark.parametrize("rank", [0, 1, 2, 17, SIZE])
@pytest.mark.parametrize(
    "dtype, spread, error",
    [(np.float64, 1, 1e-9), (np.float64, 1e4, 1e-6), (np.float32, 100, 1e-2)],
)
def test_the_answer_is_the_shortest_least_squares_one(rank, dtype, spread, error):
    for seed in range(5):
        *given, expected = system(seed, rank, spread)
        x = solve(*(v.astype(dtype) for v in given), 100_000)
        assert np.linalg.norm(x / given[1] ** 0.5 - expected) <= error * np.linalg.norm(expected)


@pytest.mark.parametrize("factor", [0.0, 1e-200, 1e200])
def test_the_size_of_the_right_side_does_not_matter(factor):
    K, t, b, expected = system(0, SIZE, 10)
    np.testing.assert_allclose(solve(K, t, factor * b, 1000) / t**0.5, factor * expected, rtol=1e-6)


def test_too_few_products_or_bad_numbers_give_nan():
    K, t, b, _ = system(0, SIZE, 10)
    assert np.isnan(solve(K, t, b, 10)).all()
    assert np.isnan(solve(K, t, b * np.nan, 1000)).all()
    assert np.isnan(solve(K * np.nan, t, b, 1000)).all()


@pytest.mark.parametrize("rank", [0, 1, 5])
@pytest.mark.parametrize("factor", [1.0, 1e200])
def test_each_rank_that_a_near_inverse_lacks_costs_one_product(rank, factor):
    rng = np.random.default_rng(rank)
    near, b = rng.standard_normal((SIZE, SIZE)), factor * rng.standard_normal(SIZE)
    A = near + rng.standard_normal((SIZE, rank)) @ rng.standard_normal((rank, SIZE))
    x, left, products = conjugate_residual(
        lambda v: A @ v, lambda v: np.linalg.inv(near) @ v, b, 1e-10, SIZE
    )
    assert products == rank + 1
    np.testing.assert_allclose(left / factor, (b - A @ x) / factor, atol=1e-9)
    np.testing.assert_allclose(x, np.linalg.solve(A, b), rtol=1e-7)


def test_eigenvalues_under_the_root_of_the_rounding_are_reached():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        basis, b = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0], rng.standard_normal(SIZE)
        K = basis * np.geomspace(1, 7e-5, SIZE) @ basis.T
        x = solve(*map(np.float32, (K, np.ones(SIZE), b)), 20_000)
        expected = np.linalg.solve(K, b)
        assert np.linalg.norm(x - expected) <= 0.1 * np.linalg.norm(expected)

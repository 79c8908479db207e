"""A band that is read from products, against the matrix itself and NumPy's solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsaddle.linalg.banded import Band

WIDTH = 12


def banded(rng, size, reach):
    """It has no diagonal, so that it cannot be factored without pivoting."""
    distance = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return rng.standard_normal((size, size)) * (distance > 0) * (distance <= reach)


@jax.jit
def read(A, place, border, b):
    """The span, whether it holds A, and the answer. Coordinate i stands at `place[i]` of A."""
    matrix = lambda v: A[place][:, place] @ v
    band = Band(jnp.argsort(place).astype(place.dtype), place, border[place], jnp.int32(3), WIDTH)
    band, holds, _ = band.fit(matrix, b)
    return band.span, holds, band.inverse(matrix, b)(b[place])[band.order]


def shuffled(rng, A, b, border=()):
    place = rng.permutation(len(b)).astype(np.int32)
    return read(A, place, np.isin(np.arange(len(b)), border), b)


@pytest.mark.parametrize("size", [8, 120, 134])
def test_a_shuffled_band_is_solved(size):
    rng = np.random.default_rng(size)
    for reach, span in (2, 3), (3, 3), (6, 6), (12, 12):
        A, b = banded(rng, size, reach), rng.standard_normal(size)
        found, holds, x = shuffled(rng, A, b)
        assert holds and (found == span or size < WIDTH)
        np.testing.assert_allclose(x, np.linalg.solve(A, b), rtol=1e-7)


def test_the_border_is_left_as_it_is():
    rng, border = np.random.default_rng(0), [0, 57, 133]
    A, b = banded(rng, 134, 3) + np.eye(134), rng.standard_normal(134)
    rest = np.setdiff1d(np.arange(134), border)
    A[border], A[:, border] = 5, 7
    span, holds, x = shuffled(rng, A, b, border)
    assert holds and span == 3
    np.testing.assert_allclose(x[rest], np.linalg.solve(A[rest][:, rest], b[rest]), rtol=1e-7)
    np.testing.assert_array_equal(x[np.array(border)], b[border])


def test_no_stride_beyond_the_band_passes_for_one():
    """A grid's stride may be a multiple of the period of the colours."""
    rng = np.random.default_rng(0)
    for stride in range(2 * WIDTH, 100):
        A = banded(rng, 400, 1) + 1e-3 * np.eye(400, k=stride)
        assert not shuffled(rng, A, np.ones(400))[1], stride

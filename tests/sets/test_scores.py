"""Scores that are huge, or masked with -inf, as attention layers have them."""

import jax
import numpy as np
import pytest

from jaxsaddle import sets

SPACES = [sets.Simplex(), sets.CappedSimplex(0.6), sets.Entropy(0.3), sets.Entropy(0.3, None)]
each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@jax.jit
def point_and_slopes(space, v, step):
    """The projection and its derivatives by everything."""
    project = lambda space, v, step: space.project(v, step)
    return project(space, v, step), jax.jacrev(project, (0, 1, 2))(space, v, step)


def run(space, dtype, v, step=1.0):
    v = np.array(v, dtype)
    u, slopes = point_and_slopes(sets.as_set(space, v), v, np.full_like(v, step))
    assert u.dtype == dtype
    return u, slopes


@each_dtype
@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_a_masked_score_is_as_good_as_a_low_one(space, dtype):
    for step in 1.0, 0.3:
        expected = run(space, dtype, [0.7, -300, 0.3, -300, 0.1], step)
        for mask in -np.inf, np.finfo(dtype).min, -1e30, -1e9:
            found = run(space, dtype, [0.7, mask, 0.3, mask, 0.1], step)
            assert found[0][1] == found[0][3] == 0
            for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
                np.testing.assert_allclose(a, b, atol=30 * np.finfo(dtype).eps, equal_nan=False)


@each_dtype
@pytest.mark.parametrize(
    ("space", "alone"),
    [
        (SPACES[0], [1, 0, 0, 0, 0]),
        (SPACES[1], [0.6, 0.3, 0, 0.1, 0]),
        (SPACES[2], [1, 0, 0, 0, 0]),
    ],
)
def test_huge_scores_win_and_share_alike(space, alone, dtype):
    for huge in 1e9, 1e17, 1e30, np.finfo(dtype).max, np.inf:
        for v, expected in [
            ([huge, 0.3, 0, 0.1, -np.inf], alone),
            ([huge, 0.3, huge, huge, -np.inf], [1 / 3, 0, 1 / 3, 1 / 3, 0]),
            ([-huge] * 5, [0.2] * 5),
        ]:
            for step in (1.0, 0.3) if huge <= 1e30 else (1.0,):
                u, (_, by_scores, _) = run(space, dtype, v, step)
                np.testing.assert_allclose(u, expected, atol=1e-6, err_msg=f"{v} {step}")
                np.testing.assert_allclose(by_scores.sum(0), 0, atol=1e-6)


def test_sparsemax_of_masked_scores_has_the_closed_form():
    u, (_, by_scores, _) = run(SPACES[0], np.float64, [0.7, 0.3, -np.inf, 0.1, -1e30])
    kept = np.array([1, 1, 0, 1, 0])
    np.testing.assert_allclose(u, [2 / 3, 4 / 15, 0, 1 / 15, 0])
    np.testing.assert_allclose(by_scores, np.diag(kept) - np.outer(kept, kept) / 3, atol=1e-15)

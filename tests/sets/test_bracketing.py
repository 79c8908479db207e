"""Knapsacks with rows so long that their bounds are bracketed first."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxsaddle import sets
from jaxsaddle.sets.bracketing import sure_sides
from jaxsaddle.sets.knapsack import project_knapsack

N = 300


def knapsack(seed):
    """Scores, steps, bounds, a normal with zeros and both signs, and an offset within reach."""
    rng = np.random.default_rng(seed)
    v, step = rng.normal(size=N) * 10.0 ** (seed % 4 - 1), 10 ** rng.uniform(-2, 2, N)
    lower = -rng.random(N)
    upper = lower + rng.random(N) * (rng.random(N) > 0.1)
    normal = rng.normal(size=N) * (rng.random(N) > 0.1) if seed % 3 else np.ones(N)
    ends = np.sort([normal * lower, normal * upper], 0).sum(1)
    offset = ends[0] + rng.choice([0.01, 0.3, 0.99]) * (ends[1] - ends[0])
    upper[: N // 10] = np.inf if seed % 5 == 0 else upper[: N // 10]
    return v, step, lower, upper, normal, np.array([offset])


def exact(v, step, lower, upper, normal, offset):
    point = lambda level: np.clip(v - level * step * normal, lower, upper)
    return point(brentq(lambda level: normal @ point(level) - offset[0], -1e9, 1e9, xtol=1e-15))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sides_are_those_of_the_answer_and_nearly_all_of_them(dtype):
    found, missed = 0, 0
    for seed in range(60):
        data = [a.astype(dtype) for a in knapsack(seed)]
        v, _, lower, upper, normal, _ = data
        expected = exact(*(a.astype(float) for a in data))
        side = np.asarray(jax.jit(sure_sides)(*data))
        assert (expected == lower)[side < 0].all() and (expected == upper)[side > 0].all(), seed
        found += (side != 0).sum()
        missed += ((side == 0) & (normal != 0) & ((expected == lower) | (expected == upper))).sum()
        atol = 1e3 * np.finfo(dtype).eps * (1 + abs(v).max())
        np.testing.assert_allclose(project_knapsack(*data), expected, rtol=0, atol=atol)
    assert missed < 0.05 * found


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_row_has_its_own_bracket_whatever_its_scores(dtype):
    v, expected = np.zeros((4, N), dtype), np.zeros((4, N))
    v[0, :150], expected[0, :150] = 1e30, 1 / 150
    v[1, 100:], expected[1, :100] = -np.inf, 1 / 100
    v[2], expected[2, -50:] = np.arange(N), 1 / 50
    v[3, 0], expected[3] = np.nan, np.nan
    np.testing.assert_allclose(
        sets.as_set(sets.CappedSimplex(0.02), v).project(v), expected, 0, 1e-7
    )


def test_at_a_vertex_one_entry_still_answers_the_total():
    project = lambda total: sets.CappedSimplex(1.0, total).project(2.0 * np.arange(N))
    for total in 0.0, 50.0, float(N):
        assert jax.jacfwd(project)(total).sum() == pytest.approx(1)

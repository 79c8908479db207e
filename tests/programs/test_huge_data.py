"""Costs that forbid, and bounds that are not meant to bind."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog, nnls

import jaxsaddle as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
N, rng = 8, np.random.default_rng(0)
A, B = rng.normal(size=(14, N)), 3 * rng.normal(size=14)


def single(*arrays):
    return (np.asarray(v, "float32") for v in arrays)


def test_a_huge_cost_hides_no_error_of_the_other_variables():
    allowed, exact = np.arange(N) % 2 == 0, np.zeros(N)
    exact[allowed] = nnls(A[:, allowed], B)[0]
    for M, steps in (1e4, 100), (1e6, 100), (1e9, 11_000), (1e30, 11_000):
        Q, c, row, side = single(A.T @ A, np.where(allowed, -B @ A, M), np.ones((1, N)), [100])
        sol = js.QuadraticProgram(Q, c, row, row_upper=side).solve()
        assert sol.success and sol.steps <= steps, M
        np.testing.assert_allclose(sol.x, exact, atol=1e-3)


def test_an_assignment_with_forbidden_pairs():
    draw, k = np.random.default_rng(1), 8
    costs, allowed = draw.random((k, k)), (draw.random((k, k)) < 0.4) | np.eye(k, dtype=bool)
    exact = np.eye(k)[linear_sum_assignment(np.where(allowed, costs, np.inf))[1]]
    sums = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    for M in 1e6, 1e9, 1e30:
        c, rows, ones = single(np.where(allowed, costs, M).ravel(), sums, np.ones(2 * k))
        sol = js.LinearProgram(c, rows, ones, ones).solve(max_steps=400)
        assert sol.success, M
        np.testing.assert_allclose(sol.x, exact.ravel(), atol=1e-3)


def test_loose_bounds_do_not_turn_rounding_into_a_gap():
    """A Chebyshev fit, whose last variable is the largest residual."""
    c, rows, sides = np.eye(N + 1)[-1], np.c_[np.r_[A, -A], -np.ones(28)], np.r_[B, -B]
    exact = linprog(c, rows, sides, bounds=(None, None)).fun
    for M in 1e3, 1e6:
        cost, matrix, upper, limit = single(c, rows, sides, M)
        program = js.LinearProgram(cost, matrix, row_upper=upper, lower=-limit, upper=limit)
        sol = program.solve(max_steps=3000)
        assert sol.success, M
        np.testing.assert_allclose(sol.value, exact, rtol=1e-4)


def test_the_gap_of_huge_sides_that_cancel_is_not_claimed_to_the_last_digit():
    """The dual objective is 1025 − 1024, and the start is 0.9 `tol` from closing the gap."""
    c, rows, sides = single([1, -1], np.eye(2), [1025, 1024])
    program = js.LinearProgram(c, rows, [sides[0], None], [None, sides[1]])
    tol = 2**-13 / 3 / 0.9
    start = dict(zip(("x0", "y0"), single([1025 + 2**-13, 1024], [1, -1]), strict=True))
    assert not program.solve(tol, max_steps=0, **start).success
    assert program.solve(2 * tol, max_steps=0, **start).success

"""Intersections that have an exact projection, and the errors of those that have none."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsaddle as js
from jaxsaddle.sets import (
    L1,
    Affine,
    Ball,
    Box,
    Constraints,
    Entropy,
    Intersection,
    NonNegative,
    Polyhedron,
    Simplex,
    as_set,
)

v = np.array([2.0, 0.5, -1.0])


@pytest.mark.parametrize(
    ("space", "expected"),
    [
        (Box(-0.5, 3) & Box(None, 1) & None, [1, 0.5, -0.5]),
        (Box(None, 1) & NonNegative(), [1, 0.5, 0]),
        (Box(0.1, None) & Simplex() & Box(None, 0.6), [0.6, 0.3, 0.1]),
        (NonNegative() & L1(0.25) & Box(None, 1), [1, 0.25, 0]),
        (Simplex() & Entropy(0.5, None), Entropy(0.5).project(v)),
        (Intersection(), v),
    ],
)
def test_any_order_merges(space, expected):
    np.testing.assert_allclose(jax.jit(lambda v: space.project(v))(v), expected)


def test_a_merged_set_has_an_oracle_for_the_duality_gap():
    X, L = Simplex() & Box(0, 0.5), lambda x, _: x @ v
    assert js.duality_gap(L, [0.5, 0.5, 0], None, X) == pytest.approx(1.5)


@pytest.mark.parametrize("X", [Simplex() & Ball(), Constraints(np.sum)])
def test_what_needs_a_projection_says_that_there_is_none(X):
    L = lambda x, y: x @ y
    for call in (
        lambda: X.project(v),
        lambda: js.optimizer(X).init((v, v)),
        lambda: js.duality_gap(L, v, v, X, Simplex()),
        lambda: js.solve(L, v, v, X, Simplex(), solver=js.Classic(js.GapMaximization())),
    ):
        with pytest.raises(ValueError, match="exact projection"):
            call()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Simplex() & 3, "part of an intersection must be a set"),
        (lambda: Simplex() & Box, "Call the class"),
        (lambda: Simplex() & Box(0, [1, 1]), "X: upper of Box has shape"),
        (lambda: Simplex() & Box(0, 0.3), "X is empty"),
        (lambda: Constraints(eq=v), "`eq` must be a function"),
    ],
)
def test_bad_parts_are_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_set(make(), v)


@pytest.mark.parametrize("make", [Affine, lambda A, b: Polyhedron(A_eq=A, b_eq=b)])
def test_a_big_sparse_set_stays_sparse_and_can_still_project(make):
    space = make(scipy.sparse.eye_array(2, 400), [1, 2])
    assert max(np.size(leaf) for leaf in jax.tree.leaves(space)) <= 400
    np.testing.assert_allclose(space.project(np.zeros(400))[:3], [1, 2, 0], atol=1e-12)

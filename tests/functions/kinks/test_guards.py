"""Guards whose edge is no bound of a coordinate, against planted answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu
from jax.scipy.special import rel_entr

import jaxsaddle as js
from jaxsaddle import sets

ONES, ANSWER = np.ones(3), np.array([0.1, 0.2, 0.68])
safe = lambda u: jnp.where(u > 0, u, 1)
entropy, root = lambda u: u * jnp.log(u), lambda u: -jnp.sqrt(u)
both = lambda x: jnp.concatenate([x, 1 - x])
cube = sets.Polyhedron(np.r_[np.eye(3), -np.eye(3)], np.r_[ONES, 0 * ONES])

# The guarded function, the plain one, their argument, X, and a start on the edge.
CASES = {
    "half-space": (
        lambda u: u * jnp.log(safe(u)), entropy, lambda x: 1 - x.sum()[None],
        sets.HalfSpace(ONES, 1.0), [1, 0, 0],
    ),
    "rel_entr": (
        lambda u: rel_entr(u, 1.0), entropy, lambda x: 1 - x.sum(),
        sets.HalfSpace(ONES, 1.0), [0.5, 0.25, 0.25],
    ),
    "floor in a ball": (
        lambda u: root(jnp.maximum(u, 1e-12)), root, lambda x: 0.5625 - x @ x,
        sets.Ball(0.75), [0, 0, 0.75],
    ),
    "relu in a ball": (
        lambda u: root(relu(u)), root, lambda x: 0.5625 - x @ x, sets.Ball(0.75), [0, 0, 0.75],
    ),
    "inequalities": (
        lambda u: u * jnp.log(safe(u)), entropy, both,
        sets.Constraints(ineq=lambda x: -both(x)), [-1, 0, 2],
    ),
    "polyhedron": (lambda u: u * jnp.log(safe(u)), entropy, both, cube, [0, 1, 1]),
}  # fmt: skip


LONG = "floor in a ball", "polyhedron", "half-space"


@pytest.mark.parametrize(
    "name", [pytest.param(v, marks=[pytest.mark.long] * (v in LONG)) for v in CASES]
)
def test_no_point_on_the_guard_passes_and_the_answer_is_found(name):
    guarded, plain, argument, X, edge = CASES[name]
    c = -jax.grad(lambda x: plain(argument(x)).sum() + x @ x / 2)(ANSWER)
    f = lambda x: guarded(argument(x)).sum() + x @ x / 2 + c @ x
    for start in ONES / 10, np.array(edge, float):
        sol = js.minimize(f, start, X=X, max_steps=2000)
        assert sol.success
        np.testing.assert_allclose(sol.x, ANSWER, atol=1e-6)
        np.testing.assert_allclose(sol.value, f(ANSWER), rtol=1e-7)


@pytest.mark.parametrize("guard", [lambda u: jnp.where(u > 0, u * u * safe(u) ** 0.5, 0),
                                   lambda u: u * u * jnp.sqrt(relu(u))])  # fmt: skip
def test_a_guard_across_which_l_is_convex_is_crossed(guard):
    """Hertz's contact: u^2.5 where two bodies overlap."""
    f = lambda x: jnp.sum(guard(x - 1) + x * x / 2 - np.array([-1, 0.5, 4.5]) * x)
    sol = js.minimize(f, 3 * ONES)
    assert sol.success
    np.testing.assert_allclose(sol.x, [-1, 0.5, 2], atol=1e-6)


def test_an_entry_without_weight_is_free_and_the_answer_has_derivatives():
    """With a weight w, the answer solves x − w/(x + 1) = b."""

    def answer(b):
        f = lambda x: jnp.sum((x - b) ** 2 / 2 - np.array([0, 2.0]) * jnp.log(safe(x + 1)))
        return js.minimize(f, np.zeros(2)).x

    x, change = jax.jvp(answer, (np.array([-3.0, 0]),), (np.ones(2),))
    np.testing.assert_allclose([x, change], [[-3, 1], [1, 2 / 3]], atol=1e-6)


def test_an_answer_that_rounds_onto_the_guard_has_its_value():
    f = lambda x: jnp.sum((1 - x) * jnp.log(safe(1 - x)) - np.array([100, -1]) * x)
    sol = js.minimize(f, np.full(2, 0.5), X=sets.Box(0, 1))
    assert sol.success
    np.testing.assert_allclose([*sol.x, sol.value], [1, 0, -100], atol=1e-6)

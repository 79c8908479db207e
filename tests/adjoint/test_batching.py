"""A batch that runs in groups gives what one in step gives, in the space of one group."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.adjoint import batching
from jaxsaddle.core import loop


def halvings(v, limit):
    """How often `v` must be halved to fall under the limit, and what is left of it."""
    halve = lambda now: (now[0] + 1, now[1] / 2)
    loop = lambda: jax.lax.while_loop(lambda now: now[1].max() >= limit, halve, (0, v))
    return batching.by_groups(loop)


def expected_halvings(v, limit):
    counts = np.floor(np.log2(v.max(-1) / limit)) + 1
    return counts, v / 2 ** counts[..., None]


@pytest.mark.parametrize("count", [0, 1, 4, 11, 12])
@pytest.mark.parametrize("group", [1, 28, 1000])
def test_members_keep_their_places(monkeypatch, count, group):
    monkeypatch.setattr(batching, "GROUP", group)
    v = np.exp(np.random.default_rng(count).uniform(1, 9, (count, 3)))
    found = jax.vmap(halvings, (0, None))(v, jnp.array(2.0))
    jax.tree.map(np.testing.assert_allclose, found, expected_halvings(v, 2.0))


def test_a_batch_of_batches(monkeypatch):
    monkeypatch.setattr(batching, "GROUP", 16)
    v, limits = np.exp(np.random.default_rng(0).uniform(2, 9, (5, 3))), np.arange(1.0, 8)
    found = jax.vmap(jax.jit(jax.vmap(halvings, (0, None))), (None, 0))(v, limits)
    jax.tree.map(np.testing.assert_allclose, found, expected_halvings(v, limits[:, None]))


@pytest.mark.parametrize("group", [1, 28])
def test_a_batch_of_any_length_is_exported(monkeypatch, group):
    monkeypatch.setattr(batching, "GROUP", group)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 3"), float)
    exported = jax.export.export(jax.jit(jax.vmap(lambda v: halvings(v, 2.0))))(shape)
    v = np.exp(np.random.default_rng(0).uniform(1, 9, (11, 3)))
    jax.tree.map(np.testing.assert_allclose, exported.call(v), expected_halvings(v, 2.0))


def test_a_member_may_name_the_axis_of_its_batch(monkeypatch):
    monkeypatch.setattr(batching, "GROUP", 4)
    member = lambda v: batching.by_groups(
        lambda: v * jax.lax.axis_index("i") + jax.lax.psum(v, "i")
    )
    v = np.arange(1.0, 8)
    np.testing.assert_allclose(jax.vmap(member, axis_name="i")(v), v * np.arange(7) + 28)


def test_solves_in_groups_have_their_derivatives_and_one_work_space(monkeypatch):
    """The point of a ball that is nearest to a, for a outside it, is r·a/‖a‖."""
    monkeypatch.setattr(batching, "GROUP", 2**12)

    def total(radius, points):
        def nearest(a):
            distance = lambda x: jnp.sum((x - a) ** 2)
            return js.minimize(distance, jnp.zeros_like(a), X=js.sets.Ball(radius), tol=1e-9).x

        x = jax.vmap(nearest)(points)
        return x.sum(), x

    points = np.random.default_rng(0).normal(1, 1, (101, 60))
    both = jax.jit(jax.value_and_grad(total, has_aux=True)).lower(2.0, points).compile()
    (_, x), slope = both(2.0, points)
    directions = points / np.linalg.norm(points, axis=1, keepdims=True)
    np.testing.assert_allclose(x, 2 * directions, atol=1e-7)
    np.testing.assert_allclose(slope, directions.sum(), rtol=1e-6)
    # In step, each member would hold several square matrices for its Newton steps.
    assert both.memory_analysis().temp_size_in_bytes < points.nbytes * points.shape[1]


@pytest.mark.long
def test_the_gradient_of_a_batch_whose_members_may_take_other_branches():
    """Each member tests the sign of its kink's weight, and L has a branch of its own."""
    b = np.array([3.0, 0.5, -2.0])

    def first(weight):
        scale = lambda x: jax.lax.cond(weight > 1, lambda: x @ x, lambda: x @ x / 2)
        return js.minimize(lambda x: scale(x) - b @ x + weight * jnp.abs(x).sum(), 0 * b).x[0]

    slopes = jax.grad(lambda weights: jax.vmap(first)(weights).sum())(jnp.array([0.7, 1.5, 4.0]))
    np.testing.assert_allclose(slopes, [-1, -0.5, 0], atol=1e-7)


def test_a_gradient_outside_jit_runs_the_loop_that_a_plain_solve_compiled(monkeypatch):
    root = lambda a: js.solve(lambda x, y, a: x**2 / 2 + y * (a - 2 * x), 0.0, 0.0, args=(a,)).x
    root(3.0)
    monkeypatch.setattr(loop, "advance", None)
    assert jax.grad(root)(3.0) == pytest.approx(0.5)
    pull_back = jax.vjp(root, 1.0)[1]
    assert jax.jit(pull_back)(2.0)[0] == pytest.approx(1)

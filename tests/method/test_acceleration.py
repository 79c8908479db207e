"""Momentum and contraction solve ill-conditioned problems before any Newton step is due."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js

pytestmark = pytest.mark.usefixtures("without_leaps")

N, POSITIVE = 600, js.sets.NonNegative()
FIRST_NEWTON = 320 + 2 * N
PLACES = np.linspace(0, 1, N)
SHAPE = 20 * np.maximum(np.sin(12 * np.pi * PLACES + 3), 0)
ENERGIES = {"quadratic": lambda s: s**2 / 2, "smooth": lambda s: jnp.sqrt(1 + s**2)}


def string(kind, price):
    """A string on a floor, and the load under which it takes `SHAPE` if area has this `price`."""
    energy = lambda u: ENERGIES[kind](jnp.diff(u, prepend=0.0, append=0.0)).sum()
    return energy, jax.grad(energy)(SHAPE) + price - 0.1 * (SHAPE == 0)


def with_area(energy, load):
    return lambda u, y, area: energy(u) - load @ u + y * (u.sum() - area)


@pytest.mark.parametrize("kind", ENERGIES)
def test_a_minimisation_takes_few_steps_and_ends_on_its_bounds(kind):
    energy, load = string(kind, 0)
    sol = js.solve(lambda u, _: energy(u) - load @ u, np.zeros(N), None, POSITIVE, tol=1e-8)
    assert sol.success and sol.steps < FIRST_NEWTON
    np.testing.assert_allclose(sol.x, SHAPE, atol=1e-2)
    np.testing.assert_array_equal(sol.x == 0, SHAPE == 0)


@pytest.mark.parametrize("kind", ENERGIES)
def test_so_does_one_with_a_constraint(kind):
    L = with_area(*string(kind, 0.01))
    sol = js.solve(L, np.zeros(N), 0.0, POSITIVE, args=(SHAPE.sum(),), tol=1e-7)
    assert sol.success and sol.steps < FIRST_NEWTON
    np.testing.assert_allclose(sol.x, SHAPE, atol=1e-2)
    np.testing.assert_allclose(sol.y, 0.01, rtol=1e-3)
    np.testing.assert_array_equal(sol.x == 0, SHAPE == 0)


@pytest.mark.long
def test_a_batch_of_derivatives():
    """With K the stiffness of the free entries, the price falls by 1/(1ᵀK⁻¹1) with the area."""
    L = with_area(*string("quadratic", 0.01))
    price = lambda area: js.solve(L, np.zeros(N), 0.0, POSITIVE, args=(area,), tol=1e-9).y
    prices, slopes = jax.vmap(jax.value_and_grad(price))(SHAPE.sum() + np.array([0.0, 10.0]))
    free = SHAPE > 0
    K = (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))[free][:, free]
    slope = -1 / np.linalg.inv(K).sum()
    np.testing.assert_allclose(slopes, [slope, slope], rtol=1e-4)
    np.testing.assert_allclose(prices, [0.01, 0.01 + 10 * slope], rtol=1e-4)


def test_a_run_that_is_saved_on_the_way_takes_the_same_steps(tmp_path):
    L = with_area(*string("quadratic", 0.01))
    start = js.init(L, np.zeros(N), 0.0, POSITIVE, args=(SHAPE.sum(),), tol=1e-7)
    js.save(tmp_path / "run.npz", js.step(start, 300))
    resumed = js.step(js.load(tmp_path / "run.npz", start), FIRST_NEWTON).solution
    whole = js.step(start, FIRST_NEWTON).solution
    assert resumed.success and 300 < resumed.steps == whole.steps
    np.testing.assert_array_equal(resumed.x, whole.x)

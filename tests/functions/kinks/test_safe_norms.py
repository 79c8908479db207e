"""Solves with norms that are rounded off or guarded at zero."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js

rng = np.random.default_rng(0)
A, b = rng.normal(size=(60, 20)), rng.standard_t(2, 60)
rounded = lambda x, A, b: jnp.sqrt((A @ x - b) ** 2 + 1e-8).sum()


def test_a_sharply_rounded_fit_in_float32():
    x = cp.Variable(20)
    pairs = cp.vstack([A @ x - b, np.full(60, 1e-4)])
    exact = cp.Problem(cp.Minimize(cp.sum(cp.norm(pairs, axis=0)))).solve("CLARABEL")
    data = A.astype("float32"), b.astype("float32")
    sol = js.minimize(rounded, np.zeros(20, "float32"), args=data, max_steps=1000)
    assert sol.success
    np.testing.assert_allclose(sol.value, exact, rtol=1e-5)


def test_the_rounding_counts_in_the_answer_and_its_derivative():
    """The least of √(x² + ε) − cx is at c·√(ε/(1 − c²)), and not at zero."""
    answer = lambda c: js.minimize(lambda x: jnp.sqrt(x * x + 1e-10) - c * x, 1.0).x
    np.testing.assert_allclose(jax.jvp(answer, (0.6,), (1.0,)), [7.5e-6, 1e-5 / 0.512], rtol=1e-5)


def test_a_run_of_a_rounded_norm_has_the_arrays_of_a_smooth_one():
    def shapes(eps):
        run = js.init(lambda x, y: jnp.sqrt((x - 1) ** 2 + eps).sum(), np.zeros(3), None)
        return [np.shape(v) for v in jax.tree.leaves(run)]

    assert shapes(1e-12) == shapes(1.0)


def test_the_floor_of_a_safe_norm_is_kept():
    """Rows shrink by the weight, but no further than the floor."""
    target = np.array([[3.0, 4], [0.9, 1.2], [0.3, 0.4]])
    f = lambda x: jnp.sum((x - target) ** 2) / 2 + optax.safe_norm(x, 1.0, axis=1).sum()
    sol = js.minimize(f, np.zeros((3, 2)))
    assert sol.success
    np.testing.assert_allclose(sol.x, [[2.4, 3.2], [0.6, 0.8], [0.3, 0.4]], atol=1e-6)

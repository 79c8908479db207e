"""Matrices in the PSD cone whose rows have units of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.sets.congruence import ScaledPSDCone

rng = np.random.default_rng(0)
SAMPLES = rng.normal(size=(50, 5)) @ (np.eye(5) + 0.3 * rng.normal(size=(5, 5)))
COVARIANCE = SAMPLES.T @ SAMPLES / 50 + np.eye(5) / 10


def likelihood(K, C):
    return jnp.sum(K * C) - jnp.linalg.slogdet(K)[1]


@pytest.mark.parametrize(("dtype", "widest"), [("float32", 1e3), ("float64", 1e5)])
def test_a_precision_matrix_of_raw_features_is_the_inverse_in_every_entry(dtype, widest):
    for d in np.geomspace(1, 10, 5), np.geomspace(1, widest, 5):
        with jax.enable_x64(dtype == "float64"):
            C = (COVARIANCE * np.outer(d, d)).astype(dtype)
            sol = js.minimize(likelihood, np.eye(5, dtype=dtype), X=js.sets.PSDCone(), args=(C,))
        assert sol.success, d
        np.testing.assert_allclose(sol.x * np.outer(d, d), np.linalg.inv(COVARIANCE), atol=5e-3)


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
@pytest.mark.parametrize("scale", [1e8, 1e10])
def test_an_answer_far_smaller_than_the_start_is_not_taken_for_zero(scale):
    with jax.enable_x64(False):
        C = (scale * COVARIANCE).astype("float32")
        sol = js.minimize(likelihood, np.eye(5, dtype="float32"), X=js.sets.PSDCone(), args=(C,))
    np.testing.assert_allclose(scale * sol.x, np.linalg.inv(COVARIANCE), atol=0.05)


def test_an_answer_on_the_boundary_and_its_derivative():
    """With K = D⁻¹·U·D⁻¹, the best U is the projection of the target."""
    target, d = COVARIANCE - np.eye(5), np.geomspace(1e-3, 1e3, 5)
    D = np.outer(d, d)

    def nearest(target):
        f = lambda K: jnp.sum((K * D - target) ** 2)
        return js.minimize(f, np.zeros((5, 5)), X=js.sets.PSDCone(), max_steps=500).x * D

    def exact(target):
        values, vectors = jnp.linalg.eigh(target)
        return vectors * jnp.maximum(values, 0) @ vectors.T

    found, wanted = (jax.jvp(f, (target,), (np.ones((5, 5)),)) for f in (nearest, exact))
    assert np.linalg.matrix_rank(wanted[0]) < 5
    np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_is_exact_in_the_admitted_metric(seed):
    draw, cone = np.random.default_rng(seed), ScaledPSDCone()
    s = np.exp(3 * draw.normal(size=(2, 4)))
    asked = s[:, None] * s[..., None] * np.exp(draw.normal(size=(2, 4, 4)))
    step = cone.admit(asked)
    assert np.all(step <= 1.01 * asked) and np.all(step >= asked.min((1, 2), keepdims=True))
    assert np.all(step.max((1, 2)) > step.min((1, 2)))
    np.testing.assert_array_equal(cone.admit(step), step)

    v = draw.normal(size=(2, 4, 4))
    v = (v + v.mT) * np.sqrt(step)
    u = cone.project(v, step)
    inner, normal = u / np.sqrt(step), (u - v) / np.sqrt(step)
    assert np.linalg.eigvalsh(np.stack([inner, normal])).min() > -1e-12
    np.testing.assert_allclose(np.sum(inner * normal), 0, atol=1e-12)

"""Sets that take one step for a block, whose entries have very different units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxsaddle as js

rng = np.random.default_rng(0)
u = rng.normal(size=11)
U, _, V = np.linalg.svd(rng.normal(size=(4, 3)), full_matrices=False)
corner = np.clip(rng.normal(size=12), -1, 1)
# A set, an answer, and a normal vector or subgradient there.
PLANTED = {
    "cone": (js.sets.SecondOrderCone(), np.r_[(u @ u) ** 0.5, u], np.r_[-1, u / (u @ u) ** 0.5]),
    "nuclear": (js.sets.NuclearNorm(1.0), U * [2, 1, 0] @ V, U * [1, 1, 0.5] @ V),
    "projection": (js.sets.Projection(lambda v: jnp.clip(v, -1, 1)), corner, np.trunc(corner)),
}
ORDER = rng.permutation(12)


def objective(x, scales, answer, normal):
    return jnp.sum((scales * (x - answer)) ** 2) / 2 - jnp.sum(normal * x)


def test_the_rounding_of_strong_entries_is_not_held_against_the_weak():
    """The trace spreads it over them. The answer is (C + νI)⁻¹, with ν set by that trace."""
    root = np.random.default_rng(1).normal(size=(10, 4)) * np.geomspace(1, 30, 4)
    C = root.T @ root
    values = np.linalg.eigvalsh(C)
    shift = brentq(lambda shift: np.sum(1 / (values + shift)) - 1, 1e-6 - values[0], 4)
    f = lambda Q, C: jnp.sum(Q * C) - jnp.linalg.slogdet(Q)[1]
    start, data = np.eye(4, dtype="float32") / 4, C.astype("float32")
    with jax.enable_x64(False):
        sol = js.minimize(f, start, X=js.sets.Spectraplex(), args=(data,))
    assert sol.success
    np.testing.assert_allclose(sol.x, np.linalg.inv(C + shift * np.eye(4)), atol=1e-3)


def solved(name, widest, dtype):
    X, answer, normal = PLANTED[name]
    scales = np.geomspace(1, widest, 12)[ORDER].reshape(answer.shape)
    args = tuple(v.astype(dtype) for v in (scales, answer, normal))
    with jax.enable_x64(dtype == "float64"):
        sol = js.minimize(objective, 0 * args[1], X=X, args=args, max_steps=3000)
    return sol.status, np.abs(np.asarray(sol.x) - answer).max()


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "dtype"), [(name, "float32") for name in PLANTED] + [("cone", "float64")]
)
def test_the_weakest_entry_is_right_or_the_solve_does_not_pass(name, dtype):
    easy, hard, allowed = (30, 1e3, 2e-3) if dtype == "float32" else (3e3, 1e5, 2e-6)
    status, error = solved(name, easy, dtype)
    assert status == js.Status.converged and error < allowed
    for widest in hard, 10 * hard:
        status, error = solved(name, widest, dtype)
        assert status in (js.Status.stalled, js.Status.max_steps) or error < allowed

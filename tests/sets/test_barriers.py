"""A smoothed set's proximal map is that of its barrier, and has the derivatives of that map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsaddle import sets
from jaxsaddle.sets.barriers import smoothed
from jaxsaddle.sets.derived import SpectralBall

MU = 0.3
log_det = lambda a: jnp.linalg.slogdet(a)[1]
spectral = lambda s: -log_det(jnp.eye(s.shape[1]) - s.T @ s)
# Each set or term, its points' shape, and its barrier; for a term, that of its dual ball.
CASES = {
    "ball": (sets.Ball(2.0, 0.5), (4,), lambda u: -jnp.log(4 - jnp.sum((u - 0.5) ** 2))),
    "cone": (sets.SecondOrderCone(), (4,), lambda u: -jnp.log(u[0] ** 2 - u[1:] @ u[1:]) / 2),
    "semidefinite": (sets.PSDCone(), (3, 3), lambda u: -log_det(u)),
    "spectraplex": (sets.Spectraplex(2.0), (3, 3), lambda u: -log_det(u)),
    "spectral ball": (SpectralBall(), (4, 3), spectral),
    "entries": (sets.L1(2.0), (4,), lambda s: -jnp.log(4 - s**2).sum()),
    "group": (sets.GroupL2(2.0), (4,), lambda s: -jnp.log(4 - s @ s)),
    "nuclear": (sets.NuclearNorm(2.0), (3, 4), lambda s: spectral(s / 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_against_the_barrier_and_differences(name):
    (space, shape, barrier), rng = CASES[name], np.random.default_rng(0)
    v, way = 3 * rng.normal(size=(2, *shape))
    v = (v + v.T) / 2 if shape == (3, 3) else v
    step = smoothed(space, MU).admit(jnp.asarray(rng.uniform(0.3, 1, shape)))
    project = jax.jit(lambda v, mu: smoothed(space, mu).project(v, step))

    u = project(v, MU)
    normal = (v - u) / step
    inner, slope = (normal, u) if space.has_term else (u, normal)
    missed = slope - MU * jax.grad(barrier)(inner)
    if name == "spectraplex":  # The multiplier of the trace takes the rest.
        assert jnp.trace(u) == pytest.approx(2)
        missed -= missed[0, 0] * np.eye(3)
    np.testing.assert_allclose(missed, 0, atol=1e-10)
    np.testing.assert_allclose(project(v, 1e-14), space.project(v, step), atol=1e-10)

    # Zero has repeated eigenvalues and no direction.
    for at in v, 0 * v, v / 30 + np.eye(*shape)[0 if len(shape) == 1 else ...] / 2:
        ahead, behind = (project(at + h * way, MU + h) for h in (1e-6, -1e-6))
        found = jax.jvp(project, (at, MU), (way, 1.0))[1]
        np.testing.assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-7)

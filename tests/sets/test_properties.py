"""What every set and term must satisfy, on seeded random points and metrics."""

from functools import cache, partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxsaddle import sets

# These programs run once or twice, so compiling them well would take most of the time.
jit = partial(
    jax.jit,
    compiler_options={"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
)
rng = np.random.default_rng(0)
N = 6
A, E, a = rng.normal(size=(9, N)), rng.normal(size=(2, N)), np.array([1, -2, 0, 0.5, 3, -1])
low, high = np.array([-1, 0, 0.2, -2, 0, -1]), np.array([1, 2, 0.2, 0, 1, 3])
R = np.vstack([E, E.sum(0)])  # dependent rows


def soft(v, step, weight):
    return v - jnp.clip(v, -step * weight, step * weight)


# name: the set, a point's shape, and the same for CVXPY as constraints or (term, constraints)
CASES = {
    "Box": (sets.Box(low, high), (N,), lambda u: [u >= low, u <= high]),
    "NonNegative": (sets.NonNegative(), (N,), lambda u: [u >= 0]),
    "Simplex": (sets.Simplex([1, 2]), (2, N), lambda u: [u >= 0, cp.sum(u, 1) == [1, 2]]),
    "Ball": (sets.Ball(1.5, low), (N,), lambda u: [cp.norm(u - low) <= 1.5]),
    "L1Ball": (sets.L1Ball(2, 0.1), (N,), lambda u: [cp.norm1(u - 0.1) <= 2]),
    "CappedSimplex": (sets.CappedSimplex(0.3), (N,), lambda u: [u >= 0, u <= 0.3, cp.sum(u) == 1]),
    "BoxHyperplane": (
        sets.BoxHyperplane(low, high, a, 0.5), (N,), lambda u: [u >= low, u <= high, a @ u == 0.5],
    ),
    "HalfSpace": (sets.HalfSpace(a, -1), (N,), lambda u: [a @ u <= -1]),
    "Affine": (sets.Affine(E, [1, 2]), (N,), lambda u: [R @ u == [1, 2, 3]]),
    "Polyhedron": (
        sets.Polyhedron(A, 1, E[:1], [0.1], lower=-1, upper=2), (N,),
        lambda u: [A @ u <= 1, E[0] @ u == 0.1, u >= -1, u <= 2],
    ),
    "SecondOrderCone": (sets.SecondOrderCone(), (N,), lambda u: [cp.norm(u[1:]) <= u[0]]),
    "PSDCone": (sets.PSDCone(), (4, 4), lambda u: [u == u.T, u >> 0]),
    "Spectraplex": (sets.Spectraplex(3), (4, 4), lambda u: [u == u.T, u >> 0, cp.trace(u) == 3]),
    "Projection": (sets.Projection(jnp.minimum, 0.5), (N,), lambda u: [u <= 0.5]),
    "L1": (sets.L1(abs(a) + 0.1), (N,), lambda u: ((abs(a) + 0.1) @ cp.abs(u), [])),
    "GroupL2": (sets.GroupL2(2), (2, 3), lambda u: (2 * cp.sum(cp.norm(u, axis=1)), [])),
    "NuclearNorm": (sets.NuclearNorm(1.5), (3, 4), lambda u: (1.5 * cp.normNuc(u), [])),
    "Entropy": (
        sets.Entropy(0.7, 2), (N,), lambda u: (-0.7 * cp.sum(cp.entr(u)), [cp.sum(u) == 2]),
    ),
    "OrthantEntropy": (sets.Entropy(0.7, None), (N,), lambda u: (-0.7 * cp.sum(cp.entr(u)), [])),
    "Simplex & Box": (
        sets.Simplex() & sets.Box(-1, 0.3), (N,), lambda u: [u >= 0, u <= 0.3, cp.sum(u) == 1],
    ),
    "L1 & Box": (
        sets.L1(0.8) & sets.Box(low - 0.1, high), (N,),
        lambda u: (0.8 * cp.norm1(u), [u >= low - 0.1, u <= high]),
    ),
    "Prox": (
        sets.Prox(soft, lambda u, w: w * jnp.abs(u).sum(), 0.5), (N,),
        lambda u: (0.5 * cp.norm1(u), []),
    ),
}  # fmt: skip
every = pytest.mark.parametrize("name", CASES)
COUNT = 64


def draw(name, decades, seed=1):
    rng, shape = np.random.default_rng(seed), (COUNT, *CASES[name][1])
    return 2 * rng.normal(size=shape), 10 ** rng.uniform(-decades, decades, shape)


@cache
def projector(name):
    def project(space, v, step):
        step = space.admit(step)
        u = space.project(v, step)
        return u, step, space.value(u)

    batched = jit(jax.vmap(project, (None, 0, 0)))
    return lambda v, step: map(np.asarray, batched(CASES[name][0], v, step))


def reference(name, objective):
    u = cp.Variable(CASES[name][1])
    model = CASES[name][2](u)
    term, constraints = model if isinstance(model, tuple) else (0, model)
    problem = cp.Problem(cp.Minimize(term + objective(u)), constraints)
    return problem.solve("CLARABEL"), u.value


@every
def test_projection_is_the_one_an_independent_solver_finds(name):
    v, step = draw(name, 1)
    u, admitted, value = projector(name)(v, step)
    assert np.all(admitted <= step)
    for i in range(2):
        v_i, t_i = v[i], admitted[i]
        best, point = reference(name, lambda u, v=v_i, t=t_i: cp.sum((u - v) ** 2 / (2 * t)))
        np.testing.assert_allclose(u[i], point, atol=2e-3)
        assert value[i] + np.sum((u[i] - v_i) ** 2 / (2 * t_i)) == pytest.approx(best, abs=1e-5)


@every
@pytest.mark.parametrize("decades", [0, 3, 12])
@pytest.mark.parametrize("gradient_step", [False, True])
def test_projection_inequality_and_idempotence(name, decades, gradient_step):
    v, step = draw(name, decades)
    others, step, values = projector(name)(v, step)
    if gradient_step:  # what a solver projects: a point of the set plus step times a gradient
        v = others + step * draw(name, 0, seed=2)[0]
    u, _, value = projector(name)(v, step)
    flat = lambda a: a.reshape(COUNT, -1)
    normal, towards = flat((v - u) / step), flat(others)[None] - flat(u)[:, None]
    slack = np.einsum("ik,ijk->ij", normal, towards) - (values[None] - value[:, None])
    size = flat((abs(v) + abs(u)) / step).sum(1) * (abs(others).max() + flat(abs(u)).max(1))
    assert np.all(slack <= 1e-10 * (size[:, None] + abs(values)[None]))
    if not CASES[name][0].has_term:
        again, _, _ = projector(name)(u, np.ones_like(step))
        scale = 1 + flat(abs(u)).max(1) + 1e-4 * flat(abs(v)).max(1) * (name == "Polyhedron")
        assert np.all(flat(abs(again - u)).max(1) <= 1e-11 * scale)


@every
def test_nan_ends_the_inner_loops_and_spares_the_rest_of_a_batch(name):
    v, step = draw(name, 1)
    clean, _, _ = projector(name)(v, step)
    v[0], v[1].flat[0] = np.nan, np.inf
    u, _, _ = projector(name)(v, step)
    assert np.isnan(u[0]).any()
    np.testing.assert_allclose(u[2:], clean[2:], atol=1e-12)


@every
def test_float32_points_stay_float32(name):
    space, (v, step) = CASES[name][0], draw(name, 1)
    exact, step, _ = projector(name)(v, step)
    v, step = v.astype("float32"), step.astype("float32")
    assert jax.eval_shape(space.project, v[0], step[0]).dtype == "float32"
    narrowed = sets.as_set(space, v[0])
    with jax.enable_x64(False):
        u = jit(jax.vmap(narrowed.project))(v, step)
    np.testing.assert_allclose(u, exact, atol=3e-5)


@every
def test_tangent_is_the_limit_of_short_projected_steps(name):
    space, (v, step) = CASES[name][0], draw(name, 0.3)
    u, step, _ = projector(name)(v / 4 if "Entropy" in name else v, step)
    d, h = draw(name, 0, seed=2)[0], 1e-8
    moved, _, _ = projector(name)(u + h * d, h * step)
    tangent = jit(jax.vmap(space.tangent))(u, d, step)
    np.testing.assert_allclose(tangent, (moved - u) / h, atol=2e-3)


@pytest.mark.parametrize("name", [n for n in CASES if CASES[n][0].has_oracle])
def test_oracle_reaches_the_least_value(name):
    space, (g, ones) = CASES[name][0], draw(name, 0)
    u = np.asarray(jit(jax.vmap(space.minimize_linear))(g))
    if not space.has_term:
        np.testing.assert_allclose(next(projector(name)(u, ones)), u, atol=1e-12)
    for i in range(2):
        best, _ = reference(name, lambda u, g=g[i]: cp.sum(cp.multiply(g, u)))
        assert np.sum(g[i] * u[i]) + space.value(u[i]) == pytest.approx(best, rel=1e-6, abs=1e-6)


def check_derivatives(function, z):
    """Forward mode, reverse mode and second order against central differences."""
    z = np.asarray(z)
    direction, h = np.random.default_rng(3).normal(size=z.shape), 1e-6

    compiled = jit(lambda z: jax.jvp(jax.value_and_grad(function), (z,), (direction,)))
    derivatives = lambda z: jax.device_get(compiled(z))
    (_, gradient), (slope, curvature) = derivatives(z)
    (up, up_gradient), _ = derivatives(z + h * direction)
    (down, down_gradient), _ = derivatives(z - h * direction)
    assert slope == pytest.approx((up - down) / (2 * h), rel=1e-6, abs=1e-7)
    assert gradient @ direction == pytest.approx(slope, rel=1e-9, abs=1e-12)
    np.testing.assert_allclose(curvature, (up_gradient - down_gradient) / (2 * h), atol=1e-6)


@every
def test_derivatives_by_the_point_the_metric_and_the_parameters(name):
    space, (v, step) = CASES[name][0], draw(name, 0.3)
    if name in ("Box", "BoxHyperplane"):  # a fixed variable's bounds cannot move apart both ways
        space = jax.tree.map(lambda p: p + 0.5 * (p is space.upper), space)
    z, unravel = ravel_pytree((space, v[0], step[0]))

    def function(z):
        space, point, metric = unravel(z)
        return jnp.sum(jnp.sin(v[1] + space.project(point, space.admit(metric))))

    check_derivatives(function, z)


@pytest.mark.parametrize("name", ["PSDCone", "Spectraplex", "NuclearNorm"])
def test_spectral_derivatives_at_repeated_values(name):
    space, shape, _ = CASES[name]
    point = np.eye(*shape) * np.array([2, 2, -1, -1])
    weights = draw(name, 0)[0][0]
    function = lambda z: jnp.sum(jnp.sin(weights + space.project(z.reshape(shape))))
    check_derivatives(function, point.ravel())

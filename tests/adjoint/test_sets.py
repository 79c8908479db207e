"""Both modes and second order on every kind of set, against central differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle import sets

ROWS = np.array([[1.0, 2, -1, 0.5], [0, 1, 1, -1]])
RAMP = np.arange(4.0)


def shrink(v, step, weight):
    return v / (1 + step * weight)


# Each set's parameters are functions of one number s, which is 1 at the point of interest.
VECTORS = {
    "box": lambda s: sets.Box(-0.5 * s, s**2),
    "nonnegative": lambda s: sets.NonNegative(),
    "simplex": lambda s: sets.Simplex(2 * s),
    "ball": lambda s: sets.Ball(s, 0.1 * s * RAMP),
    "l1_ball": lambda s: sets.L1Ball(2 * s, 0.1 * s * RAMP),
    "capped_simplex": lambda s: sets.CappedSimplex(0.9 * s, 2 * s**2),
    "box_hyperplane": lambda s: sets.BoxHyperplane(-s, s, 1 + s * RAMP, s),
    "half_space": lambda s: sets.HalfSpace(1 + s * RAMP, -3 * s),
    "affine": lambda s: sets.Affine(ROWS + s * RAMP, s * np.ones(2)),
    "polyhedron": lambda s: sets.Polyhedron(ROWS + s * RAMP, -s * np.ones(2), lower=-2 * s),
    "cone": lambda s: sets.SecondOrderCone(),
    "projection": lambda s: sets.Projection(lambda v: jnp.minimum(v, 0.3 * s)),
    "l1": lambda s: sets.L1(s),
    "group_l2": lambda s: sets.GroupL2(s),
    "entropy": lambda s: sets.Entropy(0.5 * s, 2 * s),
    "prox": lambda s: sets.Prox(shrink, lambda u, weight: weight * u @ u / 2, s),
}
# The answers have rank 2, so two eigenvalues coincide at zero.
MATRICES = {
    "psd_cone": lambda s: sets.PSDCone(),
    "spectraplex": lambda s: sets.Spectraplex(3 * s),
    "nuclear_norm": lambda s: sets.NuclearNorm(2 * s),
}
KINDS = VECTORS | MATRICES
NAMES = list(KINDS)
# Compiling takes more than proportionally longer with more sets in one problem.
GROUPS = [NAMES[:7], NAMES[7:13], NAMES[13:]]
STEP = 1e-4


class FirstOrder(js.Adaptive):
    """These solves are easy, and Newton steps on so many sets would double the compiling."""

    def refiner(self, problem):
        return None


def outputs(names, theta):
    """A number for each set's part of the point, and the value. x and y take the sets in turns.

    θ holds s for each set, and last a number that L closes over.
    """
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    vector, matrix = np.array([0.4, -1.6, 2.5, 1.5]), turn * [4, 3, -0.5, -1] @ turn.T
    target = {name: vector if name in VECTORS else matrix for name in names}
    weight = {name: rng.uniform(0.8, 1.25, v.shape) for name, v in target.items()}
    space = {name: KINDS[name](theta[i]) for i, name in enumerate(names)}

    def distance(part):
        return sum(
            jnp.sum(weight[n] * (v - theta[-1] * target[n]) ** 2 / 2 + 0.01 * v**4)
            for n, v in part.items()
        )

    def summary(part):
        return sum(jnp.mean(weight[n] * v) for n, v in part.items())

    def L(x, y):
        return distance(x) + 0.05 * theta[-1] * summary(x) * summary(y) - distance(y)

    halves = names[::2], names[1::2]
    starts = [{n: np.zeros_like(target[n]) for n in half} for half in halves]
    sets = [{n: space[n] for n in half} for half in halves]
    sol = js.solve(L, *starts, *sets, solver=FirstOrder(), tol=1e-12)
    point = sol.x | sol.y
    return jnp.stack([*(jnp.sum(weight[n] * point[n] ** 2) for n in names), sol.value])


@functools.cache
def derivatives(group, quick_jit):
    """The outputs' Jacobian by both modes and their second derivatives, then the differences."""
    f = functools.partial(outputs, GROUPS[group])
    size = len(GROUPS[group]) + 1

    @quick_jit
    def everything(theta, way, weights):
        def first_order(theta):
            result, pullback = jax.vjp(f, theta)
            return result, pullback(weights)[0]

        return jax.jvp(first_order, (theta,), (way,))

    theta, axes = np.ones(size), np.eye(size)
    mix = np.random.default_rng(1).uniform(0.5, 1.5, size)
    reverse = np.array([everything(theta, axis, axis)[0][1] for axis in axes])
    forward, second = np.array([everything(theta, axis, mix)[1] for axis in axes]).transpose(
        1, 2, 0
    )
    sides = [[everything(theta + h * axis, axis, mix)[0] for axis in axes] for h in (STEP, -STEP)]
    slopes, bends = (np.subtract(*sides) / (2 * STEP)).transpose(1, 2, 0)
    return forward, reverse, second, slopes, bends


@pytest.mark.parametrize("name", NAMES)
def test_a_set_matches_central_differences(name, quick_jit):
    group = next(i for i, names in enumerate(GROUPS) if name in names)
    forward, reverse, second, slopes, bends = derivatives(group, quick_jit)
    i = GROUPS[group].index(name)
    assert np.abs(slopes[i]).max() > 1e-2
    for jacobian in forward, reverse:
        np.testing.assert_allclose(jacobian[i], slopes[i], rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(jacobian[-1, [i, -1]], slopes[-1, [i, -1]], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(second[[i, -1]], bends[[i, -1]], rtol=1e-5, atol=1e-6)

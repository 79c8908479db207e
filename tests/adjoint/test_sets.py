"""Both modes and second order on every kind of set, against central differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle import sets
from jaxsaddle._util import tree
from jaxsaddle.core.metric import Metric, proximal_step
from jaxsaddle.core.problem import Point
from jaxsaddle.core.solver import Move, Report, SolverState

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


class ProjectedGradient(js.AbstractSolver):
    """Enough for these strongly monotone problems, and a fraction of the default's compiling.

    The adjoint takes only the answer and the metric, which here differs between coordinates.
    """

    def block(self, problem):
        return 1000

    def init(self, problem, start):
        uneven = lambda v: np.linspace(0.15, 0.4, v.size).reshape(v.shape)
        tx, ty = jax.tree.map(uneven, start)
        metric = Metric(problem.X.admit(tx), problem.Y.admit(ty))
        return SolverState((start, jnp.array(np.inf)), metric, problem.first_memory(start), None)

    def step(self, problem, state):
        (point, _), (tx, ty) = state.iterate, state.metric
        gradient = problem.gradient(point)
        x, _ = proximal_step(problem.X, point.x, tree.scale(-1, gradient.x), tx)
        y, _ = proximal_step(problem.Y, point.y, gradient.y, ty)
        moved = tree.total(tree.absolute(tree.sub(Point(x, y), point)))
        return (Point(x, y), moved), Move(point, moved, moved, 1)

    def review(self, problem, state, steps, tol):
        point, moved = state.iterate
        status = jnp.where(moved <= tol, js.Status.converged.value, js.Status.running.value)
        return state, Report(point, moved, jnp.int32(status), 0, 0)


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
    sol = js.solve(L, *starts, *sets, solver=ProjectedGradient(), tol=1e-12)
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
@pytest.mark.long
def test_a_set_matches_central_differences(name, quick_jit):
    group = next(i for i, names in enumerate(GROUPS) if name in names)
    forward, reverse, second, slopes, bends = derivatives(group, quick_jit)
    i = GROUPS[group].index(name)
    assert np.abs(slopes[i]).max() > 1e-2
    for jacobian in forward, reverse:
        np.testing.assert_allclose(jacobian[i], slopes[i], rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(jacobian[-1, [i, -1]], slopes[-1, [i, -1]], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(second[[i, -1]], bends[[i, -1]], rtol=1e-5, atol=1e-6)

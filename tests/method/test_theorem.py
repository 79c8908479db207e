"""Theorem 1: each step lowers the squared distance to a saddle point by γ(2 − γ)E²/‖d‖²."""

from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose

N, M, STEPS, SEEDS = 5, 4, 25, range(6)
X, Y = js.sets.Box(0, 1), js.sets.Simplex()


def L(x, y, P, A, R, c, b):
    return x @ P @ x / 2 + jnp.logaddexp(0, x).sum() + c @ x + y @ (A @ x - b) - y @ R @ y / 2


def instance(seed, term):
    """Data whose saddle point is planted on the edge of both sets, and a start."""
    rng = np.random.default_rng(seed)
    F, G, A = rng.normal(size=(2, N)) / 2, rng.normal(size=(2, M)) / 2, rng.normal(size=(M, N))
    P, R = F.T @ F, G.T @ G * (seed % 2)  # every other problem is linear in y
    x, y = np.r_[0, 1, rng.random(N - 2)], np.r_[0, rng.dirichlet(np.ones(M - 1))]
    gx, gy = np.r_[rng.random(2) * [1, -1], np.zeros(N - 2)], np.r_[-rng.random(), np.zeros(M - 1)]
    gx = np.r_[gx[0], -np.ones(N - 1)] if term else gx  # minus a subgradient of the L1 norm
    c, b = gx - P @ x - 1 / (1 + np.exp(-x)) - A.T @ y, A @ x - R @ y - gy + 1
    return (P, A, R, c, b), np.r_[x, y], (rng.random(N), rng.dirichlet(np.ones(M)))


class Halfway(js.AbstractPerturbation):
    """A user's own: a tenth of the way to a gradient step."""

    def perturb(self, players, state):
        xi, eta = (0.9 * p.point + 0.1 * p.space.project(p.point - p.gradient) for p in players)
        return (xi, eta), state, 0


PERTURBATIONS = {
    "given alpha": js.GradientStep(0.2),
    "found alpha": js.GradientStep(),
    "gap": js.GapMaximization(),
    "proximal": js.Proximal(1.0),
    "weights and entropy": js.Proximal(regularizer_x=np.arange(1, N + 1), regularizer_y="entropy"),
    "own": Halfway(),
}


@partial(
    jax.jit,
    static_argnums=3,
    compiler_options={"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
)
def run(problem, start, arrays, rest):
    solver = eqx.combine(arrays, rest)
    state = solver.init(problem, start)

    def step(iterate, _):
        iterate, move = solver.step(problem, state._replace(iterate=iterate))
        return iterate, (jnp.concatenate(move.point), move.gap, move.tau)

    return jax.lax.scan(step, state.iterate, length=STEPS)[1]


@cache
def margins(name, gamma, cone="tangent", stretch=1.0, term=False):
    """For all seeds and steps, the fall in distance less what the theorem promises, and that."""
    solver = js.Classic(PERTURBATIONS[name], gamma, cone=cone)
    solver = eqx.tree_at(lambda s: s.gamma, solver, np.asarray(gamma * stretch))
    arrays, rest = eqx.partition(solver, eqx.is_array)
    results = []
    for seed in SEEDS:
        args, saddle, start = instance(seed, term)
        path, gap, tau = jax.device_get(
            run(*pose(L, *start, js.sets.L1(1) if term else X, Y, args), arrays, rest)
        )
        distance = np.sum((path - saddle) ** 2, 1)
        promised = ((2 - gamma) * gap * tau / stretch)[:-1]  # as τ = γE/‖d‖²
        results.append((distance[:-1] - distance[1:] - promised, promised))
    return np.array(results).transpose(1, 0, 2)


@pytest.mark.parametrize("gamma", [0.5, 1.0, 1.9])
@pytest.mark.parametrize("name", PERTURBATIONS)
def test_every_step_lowers_the_distance_as_promised(name, gamma):
    margin, promised = margins(name, gamma)
    assert margin.min() >= -1e-14
    assert (promised > 0).mean() > 0.9


def test_it_holds_with_a_nonsmooth_term():
    margin, promised = margins("given alpha", 1.0, term=True)
    assert margin.min() >= -1e-14 and promised.min() > 0


def test_it_holds_with_the_whole_space_as_cone():
    margin, promised = margins("given alpha", 1.0, "whole")
    assert margin.min() >= -1e-14 and promised.min() > 0
    assert promised.sum() < margins("given alpha", 1.0)[1].sum()


@pytest.mark.parametrize("name", PERTURBATIONS)
def test_a_step_three_times_too_long_breaks_it(name):
    assert margins(name, 1.0, stretch=3.0)[0].min() < -1e-6


def test_within_an_epoch_every_step_of_the_default_nears_the_saddle():
    rng = np.random.default_rng(0)
    A, answer = rng.normal(size=(4, 5)), (np.array([0, 1, 2, 0, 0.5]), np.array([1, 0, 0.3, 2]))
    pushes = np.array([1, 0, 0, 2, 0]), np.array([0, 1, 0, 0])

    def L(x, y):
        u, v = x - answer[0], y - answer[1]
        return jnp.cosh(u[:3]).sum() + v @ A @ u + pushes[0] @ u - pushes[1] @ v

    positive, solver = js.sets.NonNegative(), js.Adaptive()
    run = js.init(L, np.full(5, 3.0), np.zeros(4), positive, positive)
    step = jax.jit(lambda state: solver.step(run.task.problem, state))
    for _ in range(3):
        run = js.step(run, 20)
        state = run.state.solver
        parts = lambda point, metric=state.metric: zip(point, answer, metric, strict=True)
        distance = lambda point: sum(np.sum((v - a) ** 2 / t) for v, a, t in parts(point))  # noqa: B023
        first = distance(state.iterate.point)
        for _ in range(20):
            iterate, move = step(state)
            # γ(2 − γ)E²/‖d‖² is (2 − γ)τE, with γ = 1.9.
            fall = distance(state.iterate.point) - distance(iterate.point)
            assert fall >= 0.1 * move.tau * move.gap * (1 - 1e-6)
            state = state._replace(iterate=iterate)
        assert distance(state.iterate.point) < 0.5 * first

"""Single steps against the published formulas, worked in NumPy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose

rng = np.random.default_rng(0)
A, c = rng.normal(size=(3, 3)), rng.normal(size=3)
P = np.diag([1.0, 2.0, 3.0])
x, y = np.array([0.5, -0.25, 0.1]), np.array([0.2, 0.3, 0.5])


def L(x, y):
    return x @ P @ x / 2 + c @ x + y @ A @ x


@eqx.filter_jit(
    compiler_options={"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
)
def _step(solver, problem, start):
    iterate, move = solver.step(problem, solver.init(problem, start))
    return jnp.concatenate(iterate.point), move.gap


def check(solver, xi, eta, X=None, Y=None):
    dx, dy = -(P @ x + c + A.T @ eta), A @ xi
    dy = dy - dy.mean() * (Y is not None)  # y is inside the simplex
    gap = L(x, eta) - L(xi, y)
    tau = solver.gamma * gap / (dx @ dx + dy @ dy)
    point, found = _step(solver, *pose(L, x, y, X, Y, ()))
    assert float(found) == pytest.approx(gap, rel=1e-6)
    new_y = y + tau * dy if Y is None else Y.project(y + tau * dy)
    np.testing.assert_allclose(point, np.r_[x + tau * dx, new_y], atol=1e-6)


def test_gradient_step():
    check(js.Classic(js.GradientStep(0.1), 1.5), x - 0.1 * (P @ x + c + A.T @ y), y + 0.1 * A @ x)


def test_gap_maximization():
    xi = np.clip(-(c + A.T @ y) / np.diag(P), -1, 1)
    eta = np.eye(3)[np.argmax(A @ x)]
    check(js.Classic(js.GapMaximization(), 0.5), xi, eta, js.sets.Box(-1, 1), js.sets.Simplex())


def prox_x(x, y, rho):
    return (rho * x - c - A.T @ y) / (np.diag(P) + rho)


@pytest.mark.parametrize("closed_form", [None, prox_x])
def test_proximal(closed_form):
    check(js.Classic(js.Proximal(2, prox_x=closed_form)), prox_x(x, y, 2), y + A @ x / 2)


def test_proximal_with_weights_and_entropy():
    weights, shift = np.array([1.0, 4.0, 9.0]), 0.01 / 3
    at = lambda scale: np.maximum(scale * (y + shift) * np.exp(A @ x / 2) - shift, 0)
    eta = at(brentq(lambda scale: at(scale).sum() - 1, 0, 100))
    proximal = js.Proximal(2, regularizer_x=[1, 4, 9], regularizer_y="entropy")
    check(js.Classic(proximal), prox_x(x, y, 2 * weights), eta, Y=js.sets.Simplex())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: js.Classic(gamma=2), ValueError, "`gamma` must be under 2"),
        (lambda: js.Classic(gamma=0), ValueError, "`gamma` must be positive"),
        (lambda: js.Classic(js.Proximal), TypeError, "`perturbation` must be"),
        (lambda: js.Classic(cone="none"), ValueError, "`cone` must be 'tangent' or 'whole'"),
        (lambda: js.Classic(scaling="magnitude"), ValueError, "is for linear and quadratic"),
        (lambda: js.Classic(js.GradientStep(-1)), ValueError, "`alpha` must be positive"),
        (lambda: js.Classic(js.Proximal(np.nan)), ValueError, "`rho` holds NaN"),
        (lambda: js.Classic(js.Proximal(regularizer_x="entropy")), ValueError, "X to be a Simplex"),
        (lambda: js.Classic(js.Proximal(regularizer_y=[1, 2])), ValueError, "the shape of y"),
        (lambda: js.Classic(js.Proximal(prox_x=lambda *_: 1.0)), ValueError, "`prox_x` must"),
        (lambda: js.Classic(js.GapMaximization()), ValueError, "but X is None"),
        (lambda: js.Proximal(), TypeError, "`solver` must be"),
    ],
)
def test_bad_options_are_refused_by_name(make, error, message):
    with pytest.raises(error, match=message):
        js.solve(L, x, y, solver=make())


def test_gap_maximization_names_the_unbounded_part():
    X = {"a": js.sets.Ball(), "b": js.sets.Box(0, None)}
    with pytest.raises(ValueError, match=r"X\['b'\] is a Box"):
        js.solve(
            lambda x, y: y * x["a"], {"a": 0, "b": 0}, 0, X, solver=js.Classic(js.GapMaximization())
        )

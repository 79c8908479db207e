"""Correlated features: a point far up a flat valley does not pass, and leaps go down it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxsaddle as js
from benchmarks import campaign
from jaxsaddle.functions import payoff
from jaxsaddle.sets import Ball, Box, NonNegative, Simplex

pytestmark = pytest.mark.filterwarnings("ignore:.*:jaxsaddle.ConvergenceWarning")

ROWS = 200


def squares(w, A, b):
    return ((A @ w - b) ** 2).sum()


def design(name):
    """Six features and a target, as float32 holds them."""
    rng, t = np.random.default_rng(1), np.linspace(0, 1, ROWS)
    A, b = rng.normal(size=(ROWS, 6)), np.sin(5 * t) + t + 0.1 * rng.normal(size=ROWS)
    columns = {
        "latitude": [t**0, 40.7 + 0.05 * t],
        "timestamp": [t**0, 1.7e9 + 3e6 * t],
        "polynomial": [t**k for k in range(6)],
        "twins": [A[:, 5] + 1e-3 * (b + A[:, 0] / 3)],
        "squared year": [(1990 + 30 * t) ** k for k in range(3)],
    }[name]
    A[:, : len(columns)] = np.transpose(columns)
    return (v.astype(np.float32).astype(float) for v in (A, b))


def fitted(A, b):
    scale = abs(A).max(0)
    return np.linalg.lstsq(A / scale, b)[0] / scale


def single(*arrays):
    return tuple(np.asarray(v, np.float32) for v in arrays)


def free(A, b, **options):
    return js.minimize(squares, *single(np.zeros(6)), args=single(A, b), **options), fitted(A, b)


def classic(A, b):
    return free(A, b, solver=js.Classic(js.Proximal()))


def maximised(A, b):
    L = lambda _, w, A, b: -squares(w, A, b)
    return js.solve(L, None, *single(np.zeros(6)), args=single(A, b)), fitted(A, b)


def boxed(A, b):
    """The box cuts the valley short."""
    side = np.float32(abs(fitted(A, b)).max() / 2)
    exact = scipy.optimize.lsq_linear(A, b, (-side, side), "bvls", tol=1e-14).x
    return free(A, b, X=Box(-side, side))[0], exact


def with_equation(A, b):
    """The first residual is zero."""
    start, basis = A[0] * b[0] / (A[0] @ A[0]), scipy.linalg.null_space(A[:1])
    exact = start + basis @ fitted(A @ basis, b - A @ start)
    return free(A, b, eq=lambda w, A, b: A[0] @ w - b[0])[0], exact


def in_ball(A, b):
    """On its boundary the answer is a ridge regression."""
    (U, values, V), radius = np.linalg.svd(A, False), np.linalg.norm(fitted(A, b)) / 2
    ridge = lambda power: values * (b @ U) / (values**2 + 10**power) @ V
    power = scipy.optimize.brentq(lambda p: np.linalg.norm(ridge(p)) - radius, -20, 5)
    return free(A, b, X=Ball(np.float32(radius)))[0], ridge(power)


@pytest.mark.parametrize(
    ("form", "names"),
    [
        (free, ["latitude", "timestamp", "polynomial", "twins"]),
        (maximised, ["latitude", "polynomial"]),
        (boxed, ["latitude", "polynomial"]),
        (with_equation, ["latitude", "polynomial", "twins"]),
        (in_ball, ["latitude", "polynomial"]),
        pytest.param(classic, ["latitude", "polynomial"], marks=pytest.mark.long),
    ],
)
def test_float32_fits_raw_features(form, names):
    for name in names:
        A, b = design(name)
        sol, exact = form(A, b)
        found = np.asarray(sol.y if sol.x is None else sol.x, float)
        assert sol.success, name
        assert squares(found, A, b) == pytest.approx(squares(exact, A, b), rel=2e-3), name


def test_beyond_float32_the_better_point_is_returned_whatever_its_residual():
    A, b = design("squared year")
    sol, exact = free(A, b)
    assert squares(np.asarray(sol.x, float), A, b) < 1.05 * squares(exact, A, b)


def test_a_batch_takes_the_leaps_of_its_members():
    data = [single(*design(name)) for name in ("timestamp", "polynomial")]
    data.append(single(*np.split(np.random.default_rng(0).normal(size=(ROWS, 7)), [6], 1)))
    A, b = (np.stack([v.squeeze() for v in side]) for side in zip(*data, strict=True))
    fit = lambda A, b: js.minimize(squares, jnp.zeros(6, "float32"), args=(A, b))
    batch = jax.vmap(fit)(A, b)
    assert batch.success.all()
    for w, *member in zip(*(np.asarray(v, float) for v in (batch.x, A, b)), strict=True):
        assert squares(w, *member) == pytest.approx(squares(fitted(*member), *member), rel=2e-3)


@pytest.mark.parametrize("seed", [5011, 5012, 5032, 5037])
def test_rounding_drives_no_leap_along_a_null_space(seed):
    assert campaign.outcome("Free", seed, "float32", max_steps=200)[0] == "solved"


def factors():
    """Too many features for a full matrix, and eight factors that they share."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(600, 8)) @ rng.normal(size=(8, 300)) + 0.1 * rng.normal(size=(600, 300))
    return A, A @ (rng.normal(size=300) * (rng.random(300) < 0.2)) + rng.normal(size=600)


def test_a_factor_model_is_fitted_long_before_the_second_stage():
    (A, b), options = factors(), dict(max_steps=300)
    sol = js.minimize(squares, np.zeros(300), X=NonNegative(), args=(A, b), **options)
    assert sol.success
    np.testing.assert_allclose(sol.x, scipy.optimize.nnls(A, b, maxiter=10_000)[0], atol=1e-4)

    lasso = lambda w, A, b: squares(w, A, b) / 2 + 3 * jnp.abs(w).sum()
    sol = js.minimize(lasso, np.zeros(300), args=(A, b), **options)
    w, pull = np.asarray(sol.x), A.T @ (b - A @ np.asarray(sol.x)) / 3
    assert sol.success and 0 < np.count_nonzero(w) < 300 and abs(pull).max() < 1.001
    np.testing.assert_allclose(pull[w != 0], np.sign(w[w != 0]), atol=1e-3)


class Shrinks(js.sets.AbstractSet):
    """The term |v|, without a value."""

    def project(self, v, step=1.0):
        return v - jnp.clip(v, -step, step)


class ShrinksOnTheHost(Shrinks):
    def value(self, v):
        total = lambda v: np.asarray(abs(v).sum())
        return jax.pure_callback(total, jax.ShapeDtypeStruct((), v.dtype), v)


@pytest.mark.parametrize("term", [Shrinks(), ShrinksOnTheHost()])
def test_a_term_whose_value_has_no_slope_refutes_no_answer(term):
    c = np.array([3.0, -2, 0.5])
    sol = js.minimize(lambda w: ((w - c) ** 2).sum() / 2, np.zeros(3), X=term, max_steps=200)
    assert sol.success
    np.testing.assert_allclose(sol.x, [2, -1, 0], atol=1e-6)


def test_unrolled_steps_are_not_cut_short_by_a_leap():
    """The derivative of a leap is not known, so one would leave that of the answer unfinished."""
    Q = np.eye(3) * 1e-3 + 1

    def answer(c):
        options = dict(X=Box(-1e4, 1e4), max_steps=3000, adjoint=js.UnrolledAdjoint())
        return js.minimize(lambda w: w @ Q @ w / 2 - c @ w, np.zeros(3), **options).x

    c, change = np.array([1.0, 1.1, 0.9]), np.array([1.0, 0, 0])
    found = jax.jvp(answer, (c,), (change,))
    np.testing.assert_allclose(found, np.linalg.solve(Q, np.c_[c, change]).T, rtol=0.02)


@pytest.mark.parametrize(
    ("L", "constraint", "curved"),
    [
        (lambda x, y: x @ y, None, ()),
        (lambda x, y: y @ jnp.exp(x), None, (0,)),
        (lambda x, y: x @ y + jnp.log(y).sum(), None, (1,)),
        (lambda x, y: x @ y + jnp.abs(jnp.diff(x)).sum(), None, ()),
        (lambda x, y: x @ y, lambda x: x @ x - 1, (0,)),
    ],
)
def test_only_a_player_that_curves_compiles_a_leap(L, constraint, curved):
    X = None if constraint is None else js.sets.Constraints(constraint)
    run = js.init(L, np.ones(2), np.ones(2) / 2, X, Simplex())
    assert run.task.problem.structure.curved == curved


def test_only_a_large_spectrum_is_too_dear_for_a_leap():
    dear = lambda space, *shape: payoff.is_dear(space, jnp.ones(shape), jnp.ones(shape), 0)
    assert dear(js.sets.NuclearNorm(1.0), 400, 100) and dear(js.sets.PSDCone(), 150, 150)
    assert not dear(js.sets.PSDCone(), 30, 30) and not dear(js.sets.GroupL2(1.0), 400, 100)

"""Long ill-conditioned chains, which only Newton steps within a band finish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsaddle as js
from jaxsaddle.core.problem import Point
from jaxsaddle.method.newton import chain

pytestmark = pytest.mark.usefixtures("without_leaps")

N, WEIGHT, SOON = 2400, 50.0, 4100
BENDS = np.array([500, 1100, 1500, 2000])


def planted(signs):
    """A piecewise linear trend, and a series for which it meets the optimality conditions."""
    bends = np.zeros(N - 2)
    bends[BENDS] = 0.01 * np.array(signs)
    trend = np.append([0, 0], bends.cumsum().cumsum())
    multipliers = np.interp(np.arange(N - 2), [-1, *BENDS, N - 2], [0, *signs, 0])
    inside = 1 - 0.002 * np.random.default_rng(0).random(N - 2) * (bends == 0)
    return trend, trend + WEIGHT * np.diff(np.pad(inside * multipliers, 2), 2)


def misfit(u, series):
    return jnp.sum((u - series) ** 2) / 2 + WEIGHT * jnp.abs(jnp.diff(u, 2)).sum()


@pytest.mark.long
def test_trend_filtering_under_jit_and_vmap():
    trends, series = np.stack([planted([1, -1, 1, -1]), planted([-1, 1, -1, 1])], axis=1)
    solve = lambda series: js.minimize(lambda u: misfit(u, series), np.zeros(N), max_steps=SOON)
    sol = jax.jit(jax.vmap(solve))(series)
    assert sol.success.all()
    np.testing.assert_allclose(sol.x, trends, atol=1e-4)


@pytest.mark.long
def test_an_equation_and_covariates_may_tie_the_whole_chain():
    """The multiplier takes up the added constant, and the covariates are normal to the residual."""
    trend, series = planted([1, -1, 1, -1])
    residual, effects = series + 0.5 - trend, np.array([1.0, -2.0, 3.0])
    F = np.random.default_rng(0).standard_normal((N, 3))
    F -= np.outer(residual, residual @ F) / (residual @ residual)
    f = lambda x: misfit(x[0], trend + residual + F @ (effects - x[1]))
    start, area = (np.zeros(N), np.zeros(3)), lambda x: x[0].sum() - trend.sum()
    sol = js.minimize(f, start, eq=area, max_steps=SOON)
    assert sol.success
    np.testing.assert_allclose(np.concatenate(sol.x), np.append(trend, effects), atol=1e-4)


@pytest.mark.parametrize(
    "dtype, error", [(np.float64, 1e-6), pytest.param(np.float32, 1e-3, marks=pytest.mark.long)]
)
@pytest.mark.long
def test_isotonic_regression_with_its_constraints_in_any_order(dtype, error):
    rng = np.random.default_rng(0)
    data, i = (np.linspace(0, 1, N) + rng.standard_normal(N)).astype(dtype), rng.permutation(N - 1)
    f, order = lambda u: jnp.sum((u - data) ** 2), lambda u: u[i] - u[i + 1]
    sol = js.minimize(f, np.zeros(N, dtype), order, max_steps=SOON)
    assert sol.success
    np.testing.assert_allclose(sol.x, scipy.optimize.isotonic_regression(data).x, atol=error)


@pytest.mark.parametrize("shape", [(3, 900), (900, 3), (20, 140)])
def test_the_longest_axis_is_the_chain(shape):
    """Each entry is tied to its neighbours along both axes, and y to them all."""
    point = Point(jnp.zeros(shape), jnp.zeros(()))
    flat, unravel = jax.flatten_util.ravel_pytree(point)
    rough = lambda x: jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(jnp.diff(x, axis=1) ** 2)
    H = jax.grad(lambda v: rough(unravel(v).x) + unravel(v).y * unravel(v).x.sum())

    @jax.jit
    def survey():
        band, holds, _ = chain.survey(H, point, jnp.arange(flat.size) < point.x.size, 48)
        return holds, band.span, band.border

    holds, span, border = survey()
    assert holds and span <= 2 * min(shape)
    assert np.flatnonzero(border).tolist() == [point.x.size]

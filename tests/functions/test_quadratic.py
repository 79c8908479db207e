"""An L of degree two is recognised from its jaxpr, and nothing else is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.scipy.linalg import solve_triangular

import jaxsaddle as js
from jaxsaddle._backend import kernel
from jaxsaddle.functions.degree import Degree, degrees

A = np.arange(9.0).reshape(3, 3)
halved = jax.custom_jvp(lambda x: x)
halved.defjvp(lambda x, d: (x[0], d[0] / 2))
rollout = lambda move, x: jax.lax.scan(lambda s, u: (move(s, u), None), jnp.ones(3), x)[0]

QUADRATIC = [
    (lambda x, y: y @ (jnp.exp(A) @ x - 1), (1, 1, 2)),
    (lambda x, y: jnp.mean(jnp.diff(x) ** 2) - jnp.square(y[::-1] / A[1]).sum(), (2, 2, 2)),
    (lambda x, y: jnp.where(A[0] > 0, x, 2 * y) @ x[np.array([2, 0, 0])], (2, 1, 2)),
    (lambda x, y: jnp.convolve(x, A[1]).sum() + jnp.zeros(3).at[0].add(y[1]).sum(), (1, 1, 1)),
    (lambda x, y: jnp.diag(jnp.outer(x, y)).sum(), (1, 1, 2)),
    (lambda x, y: jnp.sum(jnp.fft.irfft(jnp.fft.rfft(x) * 2j, 3) ** 2), (2, 0, 2)),
    (lambda x, y: y @ (BCOO.fromdense(A, nse=8) @ solve_triangular(A + np.eye(3), x)), (1, 1, 2)),
    (lambda x, y: rollout(lambda state, u: A @ state + u, x) @ y, (1, 1, 2)),
    (lambda x, y: rollout(lambda cost, u: cost + u**2, x).sum(), (2, 0, 2)),
]
OTHER = [
    lambda x, y: (x**2) @ y,
    lambda x, y: (x**-1).sum(),
    lambda x, y: (y / x).sum(),
    lambda x, y: jnp.where(x > 0, x, 0).sum(),
    lambda x, y: y[jnp.argmax(x)],
    lambda x, y: x.astype(int) @ y,
    lambda x, y: x.astype(jnp.bfloat16).sum(),
    lambda x, y: jax.lax.stop_gradient(x) @ y,
    lambda x, y: halved(x) @ y,
    lambda x, y: jnp.zeros(3).at[0].mul(x[0]).at[0].mul(x[1]) @ y,
    lambda x, y: rollout(lambda state, u: state * u, x).sum(),
    lambda x, y: rollout(lambda state, u: state**2 + u, x).sum(),
    lambda x, y: jax.lax.cond(x[0] > 0, lambda: x @ y, lambda: 0.0),
    lambda x, y: solve_triangular(jnp.diag(x), y).sum(),
]


def degree(L):
    jaxpr = jax.make_jaxpr(L)(np.ones(3), np.ones(3)).jaxpr
    return degrees(jaxpr, [Degree(1, 0, 1), Degree(0, 1, 1)])[0]


@pytest.mark.parametrize(("L", "expected"), QUADRATIC)
def test_the_degree_of_a_polynomial(L, expected):
    assert degree(L) == expected


@pytest.mark.parametrize("L", OTHER)
def test_nothing_else_has_degree_two(L):
    assert degree(L).total > 2


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_a_step_takes_two_products_unless_a_traced_weight_keeps_its_kink():
    """Soft thresholding. With a negative weight L is still convex where the answer lies."""
    target, X = np.array([3.0, 0.2, -2.0]), js.sets.Box(-9, 9)
    L = lambda x, y, weight: jnp.sum((x - target) ** 2) / 2 + weight * jnp.abs(x[0] - x[2])
    sol = js.solve(L, target, None, X, args=(np.array(0.5),), tol=0, max_steps=19)
    before = js.solve(L, target, None, X, args=(np.array(0.5),), tol=0, max_steps=9)
    assert sol.evaluations - before.evaluations == 2 * 10

    traced = jax.jit(lambda weight: js.solve(L, target, None, X, args=(weight,)).x)
    for weight in 0.5, -0.1:
        np.testing.assert_allclose(traced(weight), target - [weight, 0, -weight], atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_a_maximum_takes_two_products_unless_its_data_masks_an_entry():
    L = lambda x, y, b: jnp.max(np.array([1.0, -1, 2]) * x + b)
    whole, masked = np.array([0.0, 2, 2]), np.array([0.0, 2, -np.inf])
    calls = lambda n: js.solve(L, 0.0, None, args=whole, tol=0, max_steps=n).evaluations
    assert calls(19) - calls(9) == 2 * 10

    traced = jax.jit(lambda b: js.solve(L, 0.0, None, args=b).x)
    np.testing.assert_allclose([traced(whole), traced(masked)], [0, 1], atol=1e-6)


def test_the_path_stays_in_the_sets():
    box = js.sets.Box(0, 1)
    sol = js.solve(lambda x, y: (x + 1) * (y + 2), 0.9, 0.1, box, box, history=True)
    path = np.array(sol.history.trimmed().path)
    assert path.min() == 0 and path.max() == 1


def test_tall_data_pays_for_a_wider_matrix_step_but_a_run_keeps_its_shapes():
    rng, n = np.random.default_rng(0), 260
    mixed = rng.standard_normal((16 * n, n)) * np.geomspace(1, 1e-2, n)
    features, x = mixed @ np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal(n)
    L = lambda w, y, A, b: jnp.sum((A @ w - b) ** 2)
    problem = dict(L=L, x0=np.zeros(n), y0=None, args=(features, features @ x))
    sol = js.solve(**problem)
    assert sol.success and sol.steps <= 200
    np.testing.assert_allclose(sol.x, x, atol=1e-4)
    assert js.init(**problem).state.solver.metric.tx.shape == (n,)


@pytest.mark.long
def test_arrays_that_are_stored_for_their_size_batch_and_differentiate(monkeypatch):
    monkeypatch.setattr(kernel, "LARGE", 1)
    L = lambda x, y, a: jnp.sum((x - a) ** 2) + y @ jnp.diff(x)
    level = lambda a: js.solve(L, np.zeros(5), np.zeros(4), args=a).x[0]
    targets = np.arange(10.0).reshape(2, 5) ** 2
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(targets)
    np.testing.assert_allclose(values, targets.mean(1), rtol=1e-6)
    np.testing.assert_allclose(slopes, 0.2, atol=1e-6)

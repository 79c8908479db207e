"""Derivatives of linear and quadratic programs, against the equations of their active sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsaddle as js
from benchmarks import batch

# x₀ is at its lower bound and x₁ at its upper. The rows are an equation, a range held at its
# lower side, a row held at its upper side and an idle one.
X, Y, REDUCED = np.array([0.0, 2, 1, 0.5, 1.5]), np.array([1, 0.5, -2, 0]), [1, -1, 0, 0, 0]


def numbers(quadratic):
    rng = np.random.default_rng(0)
    A, root = rng.standard_normal((4, 5)), rng.standard_normal((5, 5))
    Q = root @ root.T * quadratic
    given = dict(c=REDUCED + Y @ A - Q @ X, A=A, lower=np.zeros(5), upper=np.full(5, 2.0))
    given |= dict(row_lower=A @ X - [0, 0, np.inf, 1], row_upper=A @ X + [0, 1, 0, 1], offset=1.0)
    way = {name: rng.standard_normal(np.shape(v)) for name, v in given.items()}
    way["row_upper"][0] = way["row_lower"][0]
    return (given | {"Q": Q}, way | {"Q": np.diag(X)}) if quadratic else (given, way)


def closed_form(c, A, lower, upper, row_lower, row_upper, offset, Q=None):
    Q = jnp.zeros((5, 5)) if Q is None else Q
    B = jnp.vstack([A[:3], jnp.eye(5)[:2]])
    sides = jnp.stack([*row_lower[:2], row_upper[2], lower[0], upper[1]])
    z = jnp.linalg.solve(jnp.block([[Q, -B.T], [B, jnp.zeros((5, 5))]]), jnp.append(-c, sides))
    return jnp.append(z, z[:5] @ (Q @ z[:5] / 2 + c) + offset)


@pytest.mark.long
@pytest.mark.parametrize("quadratic", [False, True])
def test_both_modes_and_second_order_in_all_numbers(quadratic, quick_jit):
    """The LP is sparse and has the diagonal metric. The QP is dense and has the factored one."""
    given, way = numbers(quadratic)
    sparse = given | {"A": scipy.sparse.csr_array(given["A"])}
    program = js.QuadraticProgram(**given) if quadratic else js.LinearProgram(**sparse)
    weights = np.arange(1.0, 12)

    def through_solve(A, **others):
        sol = program.replace(A=A if quadratic else A.ravel(), **others).solve(1e-11)
        return jnp.concatenate([sol.x, sol.y[:3], sol.reduced_costs[:2], sol.value[None]])

    def derivatives(function):
        def first_order(given):
            result, pullback = jax.vjp(lambda given: function(**given), given)
            return result, pullback(weights)[0]

        return quick_jit(lambda given: jax.jvp(first_order, (given,), (way,)))

    run = derivatives(through_solve)
    found, expected = run(given), derivatives(closed_form)(given)
    # Only the sum over an equation's two sides has a derivative.
    for gradient in found[0][1], found[1][1]:
        gradient["row_lower"] = gradient["row_lower"].at[0].add(gradient["row_upper"][0])
        gradient["row_upper"] = gradient["row_upper"].at[0].set(0)
    if quadratic:
        for gradient in expected[0][1], expected[1][1]:
            gradient["Q"] = (gradient["Q"] + gradient["Q"].T) / 2
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)
    ahead, behind = (
        run({k: v + h * way[k] for k, v in given.items()})[0][0] for h in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(found[1][0], (ahead - behind) / 2e-4, rtol=1e-5, atol=1e-5)


def test_repeated_rows_share_the_derivative_and_an_infeasible_member_has_none(quick_jit):
    program = js.LinearProgram([1.0, 2.0], [[1.0, 1.0], [1.0, 1.0]], [1.0, 1.0], [1.0, 1.0])

    def outputs(b):
        sol = program.replace(row_lower=b, row_upper=b).solve()
        return jnp.append(sol.x, sol.value), sol.status

    sides = jnp.array([[1.0, 1.0], [1.0, 2.0]])
    jacobian, status = quick_jit(jax.vmap(jax.jacfwd(outputs, has_aux=True)))(sides)
    assert status.tolist() == [js.Status.converged, js.Status.infeasible]
    np.testing.assert_allclose(jacobian[0], [[0.5, 0.5], [0, 0], [0.5, 0.5]], atol=1e-7)
    assert np.isnan(jacobian[1]).all()


def test_a_batch_of_large_qps_with_small_multipliers(quick_jit):
    data, w, _, expected = batch.random_programs(48, 100)
    # Under the metric that the solve ends with, the linear solve would take about 45 products.
    solve = lambda *qp: batch.program(1e-6, *qp, adjoint=js.ImplicitAdjoint(max_steps=20))
    total = lambda *data: jnp.sum(w * jax.vmap(solve)(*data))
    np.testing.assert_allclose(quick_jit(jax.grad(total, 1))(*data), expected, atol=1e-5)


@pytest.mark.parametrize(
    "solve, dtype, error",
    [
        (batch.program, np.float32, 1e-3),
        pytest.param(batch.function, np.float64, 1e-6, marks=pytest.mark.long),
    ],
)
def test_a_matrix_step_does_not_magnify_a_flat_direction(solve, dtype, error, quick_jit):
    """Three directions change nothing, so x is not unique and Qx is."""
    count, n, rng = 12, 12, np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((count, n, n)))[0][..., 3:]
    root, rows = (rng.standard_normal((count, k, n - 3)) @ basis.mT for k in (2 * n, 4))
    Q, (A, G), (x, w) = root.mT @ root, np.split(rows, 2, 1), rng.standard_normal((2, count, n, 1))
    data = Q, (-Q @ x)[..., 0], A, (A @ x)[..., 0], G, (G @ x)[..., 0] + 1

    def gradients(w, *data):
        pullback = jax.vjp(lambda *data: solve(None, *data), *data)[1]
        return pullback(data[0] @ w)[3], pullback(w)[1]

    given = (v.astype(dtype) for v in (w[..., 0], *data))
    by_b, by_c = quick_jit(jax.vmap(gradients))(*given)
    inverse = np.linalg.pinv(np.block([[Q, A.mT], [A, np.zeros((count, 2, 2))]]), 1e-10)
    expected = (inverse[:, n:, :n] @ Q @ w)[..., 0]
    assert np.abs(by_b - expected).max() < error * np.abs(expected).max()
    # That by c does not exist, and is of the size of the least-squares one.
    ratio = np.linalg.norm(by_c, axis=1) / np.linalg.norm(inverse[:, :n, :n] @ w, axis=(1, 2))
    assert (ratio > 0.1).all() and (ratio < 10).all()

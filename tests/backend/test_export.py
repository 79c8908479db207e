"""What an accelerator would be given. Nothing here is compiled or run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsaddle as js

# Float64 is switched on in the tests, so any of it that is hidden shows.
A = np.random.default_rng(0).standard_normal((5, 3)).astype(np.float32)
X0, Y0 = np.zeros(3, np.float32), np.zeros(5, np.float32)


def L(x, y, A):
    return x @ x + y @ (A @ x - 1)


def solve(A):
    return js.solve(L, X0, Y0, Y=js.sets.Simplex(), args=(A,)).x


def sparse_lp(given):
    lp = js.LinearProgram(X0 + 1, scipy.sparse.csr_array(A), row_lower=Y0 + 1)
    return lp.replace(A=given.ravel()).solve().x


def optimiser(A):
    opt, params, value_fn = js.optimizer(Y=js.sets.Simplex()), (X0, Y0), lambda p: L(*p, A)
    return opt.update(jax.grad(value_fn)(params), opt.init(params), params, value_fn=value_fn)[0]


def gradient(A):
    return jax.grad(lambda A: jnp.sum(solve(A)))(A)


@pytest.fixture(scope="module", params=[solve, sparse_lp, optimiser, gradient])
def exported(request):
    return jax.export.export(jax.jit(request.param), platforms=["cuda", "tpu"])(A)


def callbacks(text):
    return re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)", text)


def test_there_is_no_host_callback(exported):
    assert not exported.ordered_effects and not exported.unordered_effects
    assert not callbacks(exported.mlir_module())


def test_a_callback_would_be_seen():
    assert callbacks(jax.jit(lambda x: jax.debug.callback(print, x)).lower(A).as_text())


def test_float32_computes_nothing_in_float64(exported):
    """JAX passes a Python number as a float64 scalar, and narrows it before any arithmetic."""
    assert all(result.dtype == np.float32 for result in exported.out_avals)
    passing = re.compile(r"stablehlo\.(constant|convert|select)|func\.func|call @|return ")
    for line in exported.mlir_module().splitlines():
        if re.search(r"[<x]f64>", line):
            assert "xf64>" not in line and passing.search(line), line


def test_the_matrix_products_of_a_solve_are_in_full_precision():
    products = re.findall(r".*dot_general.*", jax.jit(solve).lower(A).as_text())
    assert products and all("HIGHEST" in line for line in products)

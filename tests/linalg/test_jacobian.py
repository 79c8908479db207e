"""Products give the same sums and matrices together as one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsaddle.linalg import jacobian


def on_host(function, like):
    """A form of `function` that `vmap` refuses."""
    return lambda *args: jax.pure_callback(function, like, *args)


@pytest.mark.parametrize("data", [0, jacobian.WORTHWHILE])
@pytest.mark.parametrize("batchable", [True, False])
def test_accumulate(data, batchable):
    term = lambda i: i * np.arange(3.0)
    term = term if batchable else on_host(term, jnp.zeros(3))
    np.testing.assert_array_equal(jacobian.accumulate(term, 5, jnp.zeros(3), data), [0, 10, 20])


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("batchable", [True, False])
def test_overwrite_with_chunks_that_overlap(axis, batchable):
    n = jacobian.CHUNK + 7
    A, old = np.random.default_rng(0).normal(size=(2, n, n))
    product = lambda _, e: A @ e
    product = product if batchable else on_host(product, jnp.zeros(n))
    write = jax.jit(lambda count: jacobian.overwrite(jnp.asarray(old), product, axis, count))
    np.testing.assert_allclose(write(n), A if axis else A.T, atol=1e-14)
    np.testing.assert_array_equal(write(0), old)

"""The public programs take thousands of steps, so their kernels are optimised as a user's are."""

import jax
import pytest


@pytest.fixture(autouse=True)
def optimise_for_public_programs(request):
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update(
        "jax_disable_most_optimizations", before and "data" not in request.fixturenames
    )
    yield
    jax.config.update("jax_disable_most_optimizations", before)

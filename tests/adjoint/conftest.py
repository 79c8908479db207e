"""These tests spend their time compiling, so they ask XLA for little optimisation."""

import functools

import jax
import pytest

QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@pytest.fixture(scope="session")
def quick_jit():
    return functools.partial(jax.jit, compiler_options=QUICK)

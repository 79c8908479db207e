"""Float64 for every test, and the folder of public test problems."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data():
    """The folder that holds netlib/, infeasible/, qp/ and their CSV files."""
    folder = os.environ.get("JAXSADDLE_DATA")
    if not folder:
        pytest.skip("JAXSADDLE_DATA is not set to the folder of test problems")
    return Path(folder)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()

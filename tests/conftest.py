"""Float64 and quick compiles for every test, and the folder of public test problems."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# Nearly all of the tests' time is compiling, and these two settings cut it to a fifth. Processes
# that tests start inherit them, except that of test_quick.py, which compiles as a user does.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know.
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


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

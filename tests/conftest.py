"""Float64 and quick compiles for every test, and the folder of public test problems."""

import gc
import os
import signal
from pathlib import Path

import jax
import pytest

from tests import fresh

jax.config.update("jax_enable_x64", True)

# test_quick.py compiles as a user does.
os.environ |= fresh.QUICKLY
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects that live on, and collecting among them takes long.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def data():
    """The folder that holds netlib/, infeasible/, qp/ and their CSV files."""
    folder = os.environ.get("JAXSADDLE_DATA")
    if not folder:
        pytest.skip("JAXSADDLE_DATA is not set to the folder of test problems")
    return Path(folder)


@pytest.fixture
def keyboard():
    """Heed Ctrl-C. A background job ignores it, and its children would inherit that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def without_leaps(monkeypatch):
    """For tests of what else speeds up a slow solve."""
    monkeypatch.setattr("jaxsaddle.method.leaps.FIRST", 2**30)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()

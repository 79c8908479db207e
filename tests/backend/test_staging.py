"""A first call leaves the process's settings as it found them."""

import gc

import jax
import pytest

from jaxsaddle._backend.staging import lean


@pytest.mark.parametrize("collecting", [True, False])
def test_settings_come_back_after_nesting_and_an_error(collecting):
    settings = lambda: (gc.isenabled(), jax.config.jax_traceback_in_locations_limit)
    before = settings()
    jax.config.update("jax_traceback_in_locations_limit", 7)
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError), lean():
            with lean():
                pass
            assert settings() == (False, 0)
            raise ZeroDivisionError
        assert settings() == (collecting, 7)
    finally:
        jax.config.update("jax_traceback_in_locations_limit", before[1])
        (gc.enable if before[0] else gc.disable)()

"""The options that make a first call quick cost neither digits nor a second trace."""

import jax
import numpy as np
import pytest

from jaxsaddle._backend import compiler


def test_a_long_sum_in_float32_keeps_its_digits_where_no_library_takes_it(monkeypatch):
    options, no_library = compiler._options, {"xla_cpu_experimental_ynn_fusion_type": ""}
    monkeypatch.setattr(compiler, "_options", lambda *given: options(*given) | no_library)
    v = np.random.default_rng(0).random(3000, np.float32)
    spread = compiler.jit(lambda v: ((v[:, None] - v) ** 2).mean())(v)
    assert spread == pytest.approx(2 * v.astype(float).var(), rel=1e-6)


@pytest.mark.parametrize("style", ["general", "brief"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["plain", "vmap"])
def test_a_function_is_traced_once(style, transform):
    traces = []
    double = compiler.jit(lambda v: traces.append(v) or 2 * v, style)
    v = np.arange(200.0).reshape(2, 100)
    np.testing.assert_array_equal(transform(double)(v), 2 * v)
    assert len(traces) == 1

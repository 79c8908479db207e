"""Eight problems whose values were found with CVXPY and Clarabel."""

import jax
import numpy as np
import pytest

import jaxsaddle as js
from benchmarks.saddle_problems import REFERENCE_CALLS, problems


@pytest.mark.long
def test_all_converge_to_their_values_in_few_calls():
    ratios = []
    for name, problem in problems().items():
        sol = js.solve(*problem[:5], tol=1e-8)
        assert sol.status == js.Status.converged, name
        assert sol.value == pytest.approx(problem.value, rel=1e-6), name
        ratios.append(sol.evaluations / REFERENCE_CALLS[name])
    assert np.exp(np.mean(np.log(ratios))) <= 0.75


@pytest.mark.long
def test_float32_gets_the_values_to_three_digits():
    with jax.enable_x64(False):
        for name, problem in problems().items():
            sol = js.solve(*problem[:5])
            assert sol.success and sol.x.dtype == sol.value.dtype == np.float32, name
            assert sol.value == pytest.approx(problem.value, rel=1e-3), name

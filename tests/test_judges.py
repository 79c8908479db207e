"""The judges of the large benchmarks accept Clarabel's answers, and reject ones that are near."""

import numpy as np
import pytest

from benchmarks import judges
from benchmarks.families import FAMILIES
from benchmarks.peers.models import FORMS


@pytest.mark.parametrize("name", FAMILIES)
def test_a_right_answer_passes_and_a_wrong_one_does_not(name):
    data = FAMILIES[name].data(200 if name == "completion" else 1600)
    bound = judges.bound(name, data)
    for form in FORMS[name].values():
        problem, read = form(*data)
        problem.solve("CLARABEL")
        # A bound above the optimum would make the error negative, or leave only the violation.
        value, _ = judges.JUDGES[name][0](read(), *data)
        assert value >= bound - 1e-12 * abs(bound)
        assert judges.error(name, data, read(), bound) < judges.ACCURACY / 5
    right = read()
    for wrong in 1.01 * right, 0.99 * right + 0.01 * np.roll(right, 1), np.nan * right:
        assert judges.error(name, data, wrong, bound) > judges.ACCURACY

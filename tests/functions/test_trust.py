"""Problems built to fool a stopping test. Each ends with its closed-form answer or a true status.

A family shares one compiled solve, which picks its member by an argument.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import jaxsaddle as js
from jaxsaddle import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")

A = np.float32([[2, -1], [0.5, 1]])
TARGET = np.float32([1, 3])
CENTRED = np.float32([0.1, 0.7, 1.3, -0.7, -0.1, -1.3])[:, None]


def sq(v):
    return jnp.sum(v**2)


def constrained(weight):
    return lambda x, y: weight * sq(x - TARGET) + y[0] * (x.sum() - 1) - y[1] ** 2


# name: (L, every entry of x0, every entry of y0, the right x or status)
FREE = {
    "bilinear": (lambda x, y: x @ y, 1, 1, [0, 0]),
    "at_the_answer": (lambda x, y: (x - 1) @ A @ (y - 2), 1, 2, [1, 1]),
    "no_curvature_at_the_answer": (lambda x, y: jnp.sum((x - 1) ** 4 - y**4), 0, 1, [1, 1]),
    "far_away": (lambda x, y: sq(x - 1e9) + y @ (x - 2e9), 0, 0, [2e9, 2e9]),
    "tiny_answer": (lambda x, y: sq(1e9 * x - 1) - sq(y - 1), 0, 0, [1e-9, 1e-9]),
    "tiny_multiplier": (constrained(1e-9), 0, 0, [-0.5, 1.5]),
    "huge_multiplier": (constrained(1e9), 0, 0, [-0.5, 1.5]),
    "zero_multiplier": (lambda x, y: y @ (A @ x - 1.3), 0, 0, np.linalg.solve(A, [1.3, 1.3])),
    "centred_data": (lambda x, y: jnp.cosh(x - CENTRED).sum() - sq(y), 1, 1, [0, 0]),
    "hidden_cancellation": (lambda x, y: (1e9 + sq(x - 3) + y @ x - sq(y) / 4) - 1e9, 0, 0, 1.5),
    "flat_start": (lambda x, y: jnp.sum(jnp.exp(x) - 100 * x) - sq(y), -20, 0, np.log(100)),
    "steep_start": (lambda x, y: jnp.sum(jnp.exp(x) - 2 * x) - sq(y), 50, 0, np.log(2)),
    "unstated_domain": (lambda x, y: jnp.sum(x - 1e-3 * jnp.log(x)) - sq(y), 5, 0, 1e-3),
    "linear": (lambda x, y: x.sum() - sq(y), 1, 1, Status.diverged),
    "tilted_valley": (lambda x, y: x[0] + (x[0] - x[1]) ** 2 - sq(y), 0, 0, Status.diverged),
    "unattained": (lambda x, y: jnp.logaddexp(0, -A @ x).sum() - sq(y), 0, 0, Status.diverged),
    "slow_escape": (lambda x, y: -jnp.log(x).sum() - sq(y), 1, 0, Status.diverged),
    "infeasible": (lambda x, y: sq(x) + y @ (x[0] - TARGET), 0, 0, Status.diverged),
    "swapped": (lambda x, y: sq(y) - sq(x) + x @ y, 1, 1, Status.nonconvex),
    "swapped_and_stationary": (lambda x, y: sq(y) - sq(x) + x @ y, 0, 0, Status.nonconvex),
    "nan": (lambda x, y: jnp.log(-1 - x @ x) - sq(y), -1, 0, Status.nonfinite),
}
# In one `switch` with the others, these would have all of them evaluated beside their ties.
HIDDEN = {
    "kink": (lambda x, y: jnp.abs(x - 1).sum() + 0.3 * x @ y - sq(y), 0, 0, Status.stalled),
    "cone": (lambda x, y: jnp.linalg.norm(x - 1) + 0.1 * sq(x) - sq(y), 0, 0, Status.stalled),
}
IN_A_BOX = {
    "start_outside": (lambda x, y: (x - 0.3) @ A @ (y - 0.6), -7, 9, 0.3),
    "linear": (lambda x, y: x[0] - x[1] + y[0], 0.5, 0.5, [0, 1]),
    "entropy": (lambda x, y: jnp.sum(x * jnp.log(x) + 3 * x) - sq(y), 0.9, 0, np.exp(-4)),
    "entropy_from_the_edge": (lambda x, y: xlogy(x, x).sum() - sq(y), 1e-30, 0, np.exp(-1)),
    "entropy_on_the_edge": (lambda x, y: xlogy(x, x).sum() - sq(y), 0, 0, np.exp(-1)),
    "root": (lambda x, y: jnp.sum(50 * x - jnp.sqrt(x)) - sq(y), 1, 0, 1e-4),
    "swapped": (lambda x, y: sq(y - 0.4) - sq(x - 0.3), 0.5, 0.5, Status.nonconvex),
    "swapped_in_a_corner": (lambda x, y: sq(y - 0.4) - sq(x - 0.3), 1, 1, Status.nonconvex),
}


def family(members):
    branches = [member[0] for member in members.values()]
    return lambda x, y, index: jax.lax.switch(index, branches, x, y)


@pytest.mark.parametrize(
    ("members", "space", "dtype"),
    [
        (FREE, None, "float64"),
        pytest.param(FREE, None, "float32", marks=pytest.mark.long),
        (HIDDEN, None, "float64"),
        pytest.param(HIDDEN, None, "float32", marks=pytest.mark.long),
        (IN_A_BOX, js.sets.Box(0, 1), "float64"),
    ],
    ids=["free", "free-float32", "hidden", "hidden-float32", "box"],
)
def test_the_answer_or_the_status_is_right(members, space, dtype):
    L = family(members)
    with jax.enable_x64(dtype == "float64"):
        for index, (name, (_, x0, y0, expected)) in enumerate(members.items()):
            start = np.full(2, x0, dtype), np.full(2, y0, dtype)
            sol = js.solve(L, *start, space, space, args=(np.int32(index),))
            assert sol.steps < 10_000, name
            if isinstance(expected, Status):
                assert sol.status == expected, name
            else:
                assert sol.status == Status.converged, name
                tol = 1e-6 if dtype == "float64" else 1e-3
                atol = tol * (np.max(np.abs(expected)) or 1)
                np.testing.assert_allclose(sol.x, expected, rtol=0, atol=atol, err_msg=name)


def test_scaling_or_shifting_l_and_restarting_give_the_same_point():
    rng = np.random.default_rng(0)
    B, c = rng.normal(size=(3, 5)), rng.normal(size=5)
    b = B @ rng.normal(size=5)
    exact = np.linalg.solve(np.block([[np.eye(5), B.T], [B, np.zeros((3, 3))]]), np.r_[c, b])
    L = lambda x, y, a, shift: a * (0.5 * sq(x - c) + y @ (B @ x - b)) + shift
    box = js.sets.Box(-100, 100)
    for args in [(1.0, 0.0), (1e-9, 0.0), (1e9, 0.0), (1.0, 1e9), (1e-9, 1e9)]:
        sol = js.solve(L, np.zeros(5), np.zeros(3), box, box, args)
        assert sol.success
        np.testing.assert_allclose(np.r_[sol.x, sol.y], exact, atol=1e-6)
        again = js.solve(L, np.array(sol.x), np.array(sol.y), box, box, args)
        assert again.success and again.steps <= 40


def test_entries_far_below_one_are_resolved_in_float32():
    n = 200_000
    target = np.random.default_rng(0).dirichlet(np.full(n, 5.0)).astype(np.float32)
    with jax.enable_x64(False):
        start = np.full(n, 1 / n, np.float32)
        sol = js.solve(lambda x, y: sq(x - target), start, None, js.sets.NonNegative())
    assert sol.success
    np.testing.assert_allclose(sol.x, target, rtol=1e-3)


def test_a_stall_is_not_blamed_on_a_kink_unless_there_is_one():
    assert "kink" not in Status.stalled.message

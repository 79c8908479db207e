"""`minimize` against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js

PLAIN = {"radius": 1.0, "level": 0.6, "f": 1.0, "ball": 1.0, "idle": 1.0, "plane": 1.0}


def f(x, p):
    return p["f"] * jnp.sum((x - jnp.array([2.0, 2.0, 0.0])) ** 2), {"first": x[0]}


def ineq(x, p):
    return {"ball": p["ball"] * (x @ x - p["radius"] ** 2), "idle": p["idle"] * (x - 5)}


def eq(x, p):
    return p["plane"] * (x[0] - p["level"])


def nearest(x0=(0.0, 0.0, 0.0), y0=None, **changes):
    """The point of the unit ball with x[0] = 0.6 that is nearest to (2, 2, 0)."""
    args = ({**PLAIN, **changes},)
    return js.minimize(f, list(x0), ineq, eq, args=args, y0=y0, has_aux=True)


@pytest.mark.parametrize(
    "scales",
    [
        {},
        {"f": 1e9},
        {"f": 1e-9},
        {"ball": 1e7, "plane": 1e-7},
        {"f": 1e-9, "ball": 1e-7, "idle": 1e9, "plane": 1e7},
    ],
    ids=str,
)
def test_point_and_multipliers_at_any_scale(scales):
    sol, p = nearest(**scales), {**PLAIN, **scales}
    assert sol.status == js.Status.converged
    np.testing.assert_allclose(sol.x, [0.6, 0.8, 0], atol=1e-6)
    np.testing.assert_allclose(sol.value, 3.4 * p["f"], rtol=1e-6)
    np.testing.assert_allclose(sol.multipliers.ineq["ball"], 1.5 * p["f"] / p["ball"], rtol=1e-5)
    np.testing.assert_allclose(sol.multipliers.eq, p["f"] / p["plane"], rtol=1e-5)
    np.testing.assert_array_equal(sol.multipliers.ineq["idle"], np.zeros(3))
    np.testing.assert_array_equal(sol.violations.ineq["idle"], np.zeros(3))
    assert 0 <= sol.violations.eq < 1e-7 * p["plane"]
    assert sol.aux["first"] == sol.x[0]


def test_a_second_call_does_not_compile(caplog):
    nearest()
    with jax.log_compiles():
        sol = nearest(x0=(3.0, 1.0, -2.0), level=0.0)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(sol.x, [0, 1, 0], atol=1e-6)


def test_a_warm_start_at_the_answer_takes_no_step():
    answer = {"ball": 1.5, "idle": 0.0}, 1.0
    assert nearest(x0=(0.6, 0.8, 0.0), y0=answer).steps == 0


@pytest.mark.parametrize("level", [2.0, 1.01])
def test_constraints_that_cannot_be_met_are_infeasible_with_a_proof(level):
    with pytest.warns(js.ConvergenceWarning, match="infeasible") as caught:
        sol = nearest(level=level)
    assert sol.status == js.Status.infeasible and len(caught) == 1
    a, b = sol.ray.ineq["ball"], sol.ray.eq
    assert a > 0 and -(b**2) / (4 * a) - a - b * level > 0  # the least of a·ball + b·plane
    assert sol.max_violation == max(sol.violations.eq, sol.violations.ineq["ball"]) > 1e-3
    np.testing.assert_allclose(sol.value, f(sol.x, PLAIN)[0])


@pytest.mark.parametrize("case", [{"level": 1.0}, {"level": 0.9999}])
def test_a_barely_feasible_problem_is_never_called_infeasible(case):
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        sol = nearest(**case)
    assert sol.status != js.Status.infeasible
    np.testing.assert_allclose(sol.x, [1, 0, 0], atol=0.02)


@pytest.mark.long
def test_derivatives_of_value_point_and_multiplier_under_vmap():
    def outputs(b):
        total = lambda x: b - x.sum()
        sol = js.minimize(lambda x: x @ x, jnp.zeros(2), [total], X=js.sets.Box(0, 2))
        return jnp.stack([sol.value, sol.x[0], sol.multipliers.ineq[0]]), sol

    slopes, sols = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(jnp.array([3.0, -1.0, 5.0]))
    np.testing.assert_allclose(slopes[:2], [[3, 0.5, 1], [0, 0, 0]], atol=1e-6)
    assert np.isnan(slopes[2]).all()
    assert sols.status.tolist() == [js.Status.converged] * 2 + [js.Status.infeasible]
    assert sols.max_violation[:2].max() < 1e-6 and sols.max_violation[2] >= 1


def test_no_constraints_in_float32():
    sol = js.minimize(lambda x: (x - 3) ** 2, np.zeros((), np.float32))
    assert sol.success and sol.multipliers == (None, None) and sol.max_violation == 0
    assert sol.x.dtype == sol.value.dtype == jnp.float32
    np.testing.assert_allclose(sol.x, 3, rtol=1e-4)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"f": 3}, "`f` must be a function"),
        ({"f": lambda x: x}, "`f` must return a scalar"),
        ({"has_aux": True}, "`f` must return a pair"),
        ({"ineq": np.ones(2)}, "`ineq` must be a function"),
        ({"ineq": lambda x: x <= 1}, "`ineq` must return numbers, not booleans"),
        ({"eq": lambda x: None}, "`eq` must return a pytree of arrays"),
        ({"eq": lambda x: x, "y0": (None, np.ones(3))}, "`y0` must be a pair"),
        ({"x0": [np.nan, 0]}, "`x0` holds NaN"),
    ],
)
def test_a_wrong_call_names_its_cause(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.minimize(**{"f": jnp.sum, "x0": np.zeros(2), **changes})

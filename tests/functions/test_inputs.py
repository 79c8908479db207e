"""What `solve` accepts, and the errors that name what it does not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.functions.inputs import pose

ONES = np.ones(2)


def bilinear(x, y):
    return x @ y


counted = jax.custom_jvp(jnp.multiply)
counted.defjvp(lambda z, dz: (z[0] * z[1], dz[0] * z[1] + z[0] * dz[1]))  # As `xlogy` does it.


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"L": 3.0}, TypeError, "`L` must be a function"),
        ({"L": lambda x, y: x * y}, ValueError, r"`L` must return a scalar.*\(2,\)"),
        ({"L": lambda x, y: (x @ y, x)}, TypeError, "has_aux=True"),
        ({"L": lambda x, y: None}, TypeError, "`L` must return a scalar"),
        ({"L": lambda x, y: counted(np.arange(2), x).sum()}, TypeError, "was given integers"),
        ({"has_aux": True}, TypeError, "must return a pair"),
        ({"x0": np.ones(3)}, TypeError, r"`x0` = f64\[3\]"),
        ({"x0": np.array([1, np.nan])}, ValueError, "`x0` holds NaN"),
        ({"y0": [1, np.inf]}, ValueError, "`y0` holds NaN or infinity"),
        ({"y0": "ones"}, TypeError, "`y0` must be a pytree of arrays"),
        ({"x0": ONES * 1j}, TypeError, "`L` must return a real scalar"),
        ({"x0": [[1, 2], [3]]}, ValueError, "`x0` holds lists of unequal"),
        ({"x0": None, "y0": ()}, ValueError, "nothing to solve for"),
        ({"X": js.sets.Box(np.zeros(3), 1)}, ValueError, "X"),
        ({"Y": {"a": js.sets.Simplex()}}, ValueError, "Y must be one set or a pytree prefix"),
        ({"X": (0, 1)}, TypeError, "Box"),
        ({"tol": -1}, ValueError, "`tol`"),
        ({"tol": np.nan}, ValueError, "`tol`"),
        ({"tol": "tight"}, TypeError, "`tol`"),
        ({"tol": 1e-20}, ValueError, "below what float64 can reach"),
        ({"tol": 1e-9, "x0": np.float32(ONES), "y0": [1, 1]}, ValueError, "float32 can reach"),
        ({"max_steps": 2.5}, ValueError, "`max_steps`"),
        ({"max_steps": -1}, ValueError, "`max_steps`"),
        ({"solver": "adaptive"}, TypeError, "`solver`"),
        ({"adjoint": "implicit"}, TypeError, "`adjoint`"),
        ({"time_limit": -1}, ValueError, "`time_limit`"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        js.solve(**{"L": bilinear, "x0": ONES, "y0": ONES, **changes})


@pytest.mark.parametrize(
    ("x0", "y0", "args", "dtype"),
    [
        ([1, 2], np.array([3, 4]), (), "float64"),
        (np.float32(ONES), [1, 2], (0.5,), "float32"),
        (np.float32(ONES), ONES, (), "float64"),
        (np.float32(2), 3, (), "float32"),
        (np.float32(ONES), np.float32(ONES), (ONES,), "float64"),
        (jnp.ones(2, jnp.bfloat16), jnp.arange(2), (), "float32"),
    ],
)
def test_the_widest_floating_input_sets_the_dtype(x0, y0, args, dtype):
    problem, start = pose(lambda x, y, *_: jnp.dot(x, y), x0, y0, None, None, args)
    assert start.x.dtype == start.y.dtype == problem.lagrangian(*start).dtype == dtype
    assert problem.lagrangian(*start) == np.dot(np.array(x0, float), np.array(y0, float))


def test_modules_dictionaries_and_aux():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(20, 3)), rng.normal(size=20)
    model = eqx.nn.MLP(3, "scalar", 0, depth=0, key=jax.random.key(0))

    def L(model, y, data):
        errors = jax.vmap(model)(data["features"]) - targets
        return y["fit"] @ errors - 0.5 * y["fit"] @ y["fit"] + y["spare"], {"errors": errors}

    y0, Y = {"fit": np.zeros(20), "spare": 0}, {"fit": None, "spare": js.sets.Box(0, 2)}
    sol = js.solve(L, model, y0, Y=Y, args={"features": features}, has_aux=True)
    design = np.c_[features, np.ones(20)]
    errors = design @ np.linalg.lstsq(design, targets)[0] - targets
    np.testing.assert_allclose(jax.vmap(sol.x)(features) - targets, errors, atol=1e-6)
    np.testing.assert_allclose(sol.aux["errors"], errors, atol=1e-6)
    assert sol.y["spare"] == 2
    assert sol.value == pytest.approx(0.5 * errors @ errors + 2)


def test_a_function_with_no_second_derivative_and_no_y():
    def on_host(function, x):
        return jax.pure_callback(function, jax.typeof(x), x, vmap_method="sequential")

    @jax.custom_vjp
    def exp(x):
        return on_host(np.exp, x)

    exp.defvjp(lambda x: (on_host(np.exp, x), x), lambda x, g: (g * on_host(np.exp, x),))
    sol = js.solve(lambda x, y: jnp.sum(exp(x) - jnp.array([2, 5]) * x), [0, 0], None)
    assert sol.success and sol.y is None
    np.testing.assert_allclose(sol.x, np.log([2, 5]), rtol=1e-6)

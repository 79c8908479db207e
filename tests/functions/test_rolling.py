"""A function that is rolled up has the values and derivatives of the function as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxsaddle as js
from jaxsaddle._backend.jaxprs import equations
from jaxsaddle.functions.rolling import rolled

N, RNG = 24, np.random.default_rng(0)
DATA = [RNG.uniform(0, 2, 3) for _ in range(N)]
MATRIX = RNG.normal(size=(3, 3))


def chain(data, x, y):
    rows = jnp.unstack(x)
    gaps = [rows[t] - MATRIX @ (rows[t - 1] if t else data[0]) - data[t] for t in range(N)]
    return sum(y[t] * gap @ gap for t, gap in enumerate(gaps))


def recurrence(data, x, y):
    state, total = data[0], 0.0
    for t in range(N):
        state = state + x[t]
        cost = jax.nn.softplus(state) * jnp.tanh(state / 9) + jnp.sin(state) ** 2 * jnp.cos(state)
        total += jnp.exp(-jnp.abs(cost)).sum() * (t + 1) + jnp.log1p(cost**2).max()
    return total * y[0]


def shuffled(data, x, y):
    pieces = jnp.split(x.ravel(), N)
    tops = [jax.lax.top_k(pieces[7 * t % N] * data[t], 2)[0][::-1] for t in range(N)]
    joined = jnp.stack(
        [jnp.concatenate([top, y[t : t + 1], x[::9, 0]]) for t, top in enumerate(tops)], 1
    )
    return jnp.sum(joined**3 * np.arange(N))


def steep(data, x, y):
    """The roots of the data and of y are at zero, where they must not get a derivative."""
    terms = ((jnp.sqrt(0 * data[t]), jnp.sqrt(0 * y[t] * data[t]), x[t] ** 2) for t in range(N))
    return sum(jnp.sum((a + b + 1) * jnp.sqrt(c + 1)) for a, b, c in terms)


def own_rules(data, x, y):
    def scaled(factor):
        same = jax.custom_jvp(lambda v: 1 * v)
        same.defjvp(lambda v, dv: (same(*v), factor * dv[0]))
        return same

    terms = (jnp.sin(scaled(t)(x[t]) * data[t] + y[t]) for t in range(N))
    return sum(jnp.exp(v).sum() * v[0] + jnp.cos(v).max() for v in terms)


@pytest.mark.parametrize("f", [chain, recurrence, shuffled, steep, own_rules])
def test_values_and_second_derivatives(f):
    x, y = RNG.normal(size=(N, 3)), RNG.normal(size=N)
    spellings = (lambda d, x, y: rolled(Partial(f, d), x, y)), f
    rolled_size, written = (
        len(list(equations(jax.make_jaxpr(g)(DATA, x, y).jaxpr))) for g in spellings
    )
    assert rolled_size < written / 2

    def derivatives(g):
        at = lambda x, last: jax.value_and_grad(g, 1)([*DATA[:-1], last], x, y)
        if f is steep:
            return jax.jvp(lambda x: at(x, DATA[-1]), (x,), (x[::-1],))
        return jax.jvp(at, (x, DATA[-1]), (x[::-1], DATA[0]))

    found = jax.jit(lambda: derivatives(spellings[0]))()
    check = lambda a, b: np.testing.assert_allclose(a, b, 1e-10, 1e-10, equal_nan=False)
    jax.tree.map(check, found, jax.jit(lambda: derivatives(f))())


@pytest.mark.long
def test_many_constraints_in_a_list():
    """The smallest circle around points on the unit circle, with one point inside."""
    points = [
        *(np.array([np.cos(a), np.sin(a)]) for a in np.arange(N) * 2 * np.pi / N),
        DATA[0][:2] / 9,
    ]
    ineq = [lambda z, p=p: jnp.sum((z["centre"] - p) ** 2) - z["square"] for p in points]
    sol = js.minimize(lambda z: z["square"], {"centre": np.ones(2), "square": 0.0}, ineq)
    assert sol.success and len(sol.multipliers.ineq) == N + 1 and sol.multipliers.ineq[-1] == 0
    np.testing.assert_allclose([*sol.x["centre"], sol.value], [0, 0, 1], atol=1e-6)
    np.testing.assert_allclose(sum(sol.multipliers.ineq), 1, atol=1e-6)

"""L is traced at every call, and compiled once for each form."""

import gc
import re
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle._backend import compiler
from jaxsaddle.functions.inputs import pose


def form(L):
    return jax.tree.structure(pose(L, 1.0, None, None, None, ())[0])


def test_a_changed_attribute_of_a_class_or_a_module_changes_the_answer():
    class Config:
        target = 1.0

    settings = types.ModuleType("settings")
    settings.shift = np.zeros(1)
    L = lambda x, y: jnp.sum((x - Config.target - settings.shift) ** 2)
    assert js.solve(L, 0.0, None).x == pytest.approx(1)
    settings.shift[0] = 4
    assert js.solve(L, 0.0, None).x == pytest.approx(5)
    Config.target = 2.0
    assert js.solve(L, 0.0, None).x == pytest.approx(6)


def test_a_fresh_lambda_of_the_same_form_does_not_compile(caplog):
    solve = lambda a: js.solve(lambda x, y: jnp.sum(jax.nn.softplus(x) - a * x), 0.0, None)
    solve(np.array([0.2]))
    with jax.log_compiles():
        sol = solve(np.array([0.75]))
    assert "Compiling" not in caplog.text
    assert sol.x == pytest.approx(np.log(3))


def test_forms_differ_in_nested_numbers_and_in_derivative_rules():
    def with_slope(slope):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
        return lambda x, y: f(x)

    nested = lambda a: lambda x, y: jax.jit(lambda x: jnp.sum(np.full(2, a) * x))(x)
    looped = lambda a: lambda x, y: jax.lax.fori_loop(0, 3, lambda _, v: a * v, x)
    for make in with_slope, nested, looped:
        assert form(make(1.0)) == form(make(1.0)) != form(make(2.0))


def test_the_cache_lets_go_of_old_programs(monkeypatch):
    monkeypatch.setattr(compiler, "REMEMBERED", 2)
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())
    held = []
    for power in 2, 3, 4:
        function = pose(lambda x, y, n=power: x**n, 1.0, None, None, None, ())[0].function
        assert compiler.jit(type(function).__call__)(function, np.array(2.0), None) == 2**power
        held.append(weakref.ref(function.program))
    gc.collect()
    assert [ref() is None for ref in held] == [True, False, False]


def test_an_option_that_the_back_end_refuses_is_left_out():
    known = "xla_backend_optimization_level", 1
    assert compiler._accepted((("xla_no_such_option", True), known)) == dict([known])


def test_a_finished_run_loaded_under_another_l_goes_on(tmp_path):
    begin = lambda target: js.init(lambda x, y: (x - target) ** 2, 0.0, None)
    eqx.tree_serialise_leaves(tmp_path / "run.eqx", js.step(begin(1.0), 1000))
    assert eqx.tree_deserialise_leaves(tmp_path / "run.eqx", begin(1.0)).solution.success
    run = eqx.tree_deserialise_leaves(tmp_path / "run.eqx", begin(2.0))
    assert not run.done and run.solution.status == js.Status.running
    sol = js.step(run, 1000).solution
    assert sol.success and sol.x == pytest.approx(2)


def test_products_in_derivative_rules_have_full_precision():
    forward = jax.custom_jvp(lambda A, x: A @ x)
    forward.defjvp(lambda p, t: (p[0] @ p[1], t[0] @ p[1] + p[0] @ t[1]))
    backward = jax.custom_vjp(lambda A, x: A @ x)
    backward.defvjp(lambda A, x: (A @ x, (A, x)), lambda r, g: (jnp.outer(g, r[1]), g @ r[0]))
    L = lambda x, y, A: jnp.sum((forward(A, x) - 1) ** 2 + backward(A, x) ** 2)
    answer = lambda A: js.solve(L, np.zeros(2, np.float32), None, args=(A,)).x.sum()
    text = jax.jit(jax.value_and_grad(answer)).lower(np.eye(2, dtype=np.float32)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)

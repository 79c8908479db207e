"""Compiling, watching, pausing and reporting a solve."""

import _thread
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.core.monitor import ProgressBar
from jaxsaddle.functions import equilibration
from jaxsaddle.functions.inputs import pose

BOX = js.sets.Box(-10, 10)
COUPLING = np.array([[1.0, 2.0], [1.0, 2.1]])
START = (np.zeros(2), np.zeros(2))


def L(x, y, shift):
    return (x - shift) @ COUPLING @ (y - 1)


def solve(shift=2.0, **options):
    return js.solve(L, *START, BOX, BOX, (shift,), **options)


def test_new_numbers_do_not_compile_again(caplog):
    solve()
    with jax.log_compiles():
        sol = solve(3.0, tol=1e-9, max_steps=5000)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(sol.x, 3, rtol=1e-6)


def test_closed_over_arrays_are_arguments_and_never_stale():
    weights = np.arange(1000.0)
    function = lambda x, y: jnp.sum(weights * x) * y
    first, start = pose(function, 1.0, 1.0, None, None, ())
    again, _ = pose(function, 1.0, 1.0, None, None, ())
    assert jax.tree.structure(first) == jax.tree.structure(again)
    assert [np.size(leaf) for leaf in jax.tree.leaves(first.function)] == [1000]
    weights = 2 * weights
    rebound, _ = pose(function, 1.0, 1.0, None, None, ())
    assert rebound.lagrangian(*start) == 2 * first.lagrangian(*start) == 999_000


def test_the_step_limit_is_exact_and_warns():
    with pytest.warns(js.ConvergenceWarning, match="max_steps"):
        sol = solve(max_steps=27)
    assert (sol.status, sol.steps, bool(sol.success)) == (js.Status.max_steps, 27, False)
    assert 3 * 27 < sol.evaluations - 2 * equilibration.PRODUCTS < 4 * 27 + 100
    assert repr(sol).startswith("Solution: max_steps") and sol.message in repr(sol)


def test_each_member_of_a_jitted_batch_has_its_own_status():
    sol = jax.jit(jax.vmap(solve))(jnp.array([2.0, jnp.nan, -4.0]))
    assert list(sol.status) == [js.Status.converged, js.Status.nonfinite, js.Status.converged]
    np.testing.assert_allclose(sol.x[::2, 0], [2, -4], rtol=1e-6)
    assert repr(sol).startswith("Solution: 2 converged, 1 nonfinite")


def test_the_program_holds_no_callback_unless_progress_is_asked_for():
    assert "callback" not in str(jax.make_jaxpr(solve)(2.0))
    assert "callback" in str(jax.make_jaxpr(lambda s: solve(s, progress=True))(2.0))


def test_a_saved_run_resumes_bit_for_bit(tmp_path):
    begin = lambda: js.init(L, *START, BOX, BOX, (2.0,))
    paused = js.step(begin(), 30)
    assert paused.solution.status == js.Status.running and paused.solution.steps == 40
    eqx.tree_serialise_leaves(tmp_path / "run.eqx", paused)
    run = eqx.tree_deserialise_leaves(tmp_path / "run.eqx", begin())
    while not run.done:
        run = js.step(run)
    assert eqx.tree_equal(run.solution, js.step(begin(), 100_000).solution)
    np.testing.assert_allclose(run.solution.x, 2, rtol=1e-6)


def test_progress_time_limit_and_interrupt(capsys, monkeypatch, keyboard):
    np.testing.assert_allclose(solve(progress=True).x, 2, rtol=1e-6)
    assert "converged" in capsys.readouterr().err
    with pytest.warns(js.ConvergenceWarning):
        assert solve(time_limit=0).status == js.Status.time_limit
    presses = [_thread.interrupt_main]
    monkeypatch.setattr(ProgressBar, "show", lambda *_: presses and presses.pop()())
    with pytest.warns(js.ConvergenceWarning):
        sol = solve(progress=True)
    assert sol.status == js.Status.interrupted and np.isfinite(sol.value)
    with pytest.raises(ValueError, match="time_limit"):
        jax.jit(lambda: solve(time_limit=1))()


@pytest.mark.filterwarnings("ignore::jaxsaddle.ConvergenceWarning")
def test_history_thins_evenly_and_can_be_drawn():
    import matplotlib

    matplotlib.use("agg")
    kinked = lambda x, y: jnp.abs(x - 1) + x * y / 2 - y**2  # Its residual never vanishes.
    run = lambda steps: js.solve(
        kinked, 3.0, 1.0, tol=0, max_steps=steps, history=True, kinks="keep"
    )
    short, long = run(1000), run(5000)
    every, thinned = short.history.trimmed(), long.history.trimmed()
    np.testing.assert_array_equal(every.steps, np.arange(1, 1001))
    np.testing.assert_array_equal(thinned.steps, np.arange(1, long.steps + 1, 8))
    np.testing.assert_array_equal(thinned.gap[:120], every.gap[:960:8])
    assert (every.path[0][0], every.path[1][0]) == (3, 1)
    assert every.restarts[0] == 0 < every.restarts[-1]

    axes = js.plot({"short": short, "long": long})
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["short", "long"]
    line = js.plot(short, "path").lines[0]
    np.testing.assert_array_equal(line.get_xdata()[:-1], every.path[0])
    with pytest.raises(ValueError, match="history=True"):
        js.plot(solve())


def test_importing_changes_no_setting_and_needs_no_extra():
    code = (
        "import jax, sys; before = dict(jax.config.values); import jaxsaddle;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'matplotlib', 'cvxpy', 'sklearn'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""What programs written for 0.1.0 import, and what its pickles name."""

import importlib
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle.io.cli import main

from .cases import SETS, band, lp, qp, untrained

HERE = Path(__file__).parent
NAMES = {
    "": "AbstractAdjoint AbstractPerturbation Adaptive Classic ConstrainedSolution "
    "ConvergenceWarning GapMaximization GradientStep History ImplicitAdjoint LinearProgram "
    "MpsError MpsWarning ProgramLayer ProgramSolution Proximal QuadraticProgram Run SaddleLayer "
    "Solution Status UnrolledAdjoint duality_gap init linprog minimize optimizer plot read_mps "
    "solve step",
    ".sets": " ".join([*SETS, "AbstractSet", "as_set"]),
    ".cli": "main",
    ".interop.cvxpy": "JaxSaddle",
    ".interop.equinox": "ProgramLayer SaddleLayer",
    ".interop.optax": "optimizer",
    ".interop.scipy": "linprog",
    ".method.base": "AbstractSolver",
    ".problem": "AbstractProblem Point",
    ".programs.mps": "Model MpsError MpsWarning read_model read_mps",
    ".programs.mps.model": "Model",
    ".run": "Run step",
    ".solution_file": "write_solution",
    ".solve": "init solve",
}


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((HERE / "0.1.0" / "objects.pickle").read_bytes())


@pytest.mark.parametrize("module", NAMES)
def test_released_names_import(module):
    found = importlib.import_module("jaxsaddle" + module)
    assert all(callable(getattr(found, name)) for name in NAMES[module].split())


def test_old_paths_work_as_attributes_and_hide_no_function():
    assert js.programs.mps.read_mps is js.read_mps and js.solution_file.write_solution
    assert all(map(callable, (js.solve, js.minimize, js.plot, js.optimizer)))


def test_a_set_keeps_its_members():
    members = "project", "admit", "confine", "value", "tangent", "check", "has_term"
    assert set(members) <= set(dir(js.sets.AbstractSet))


def test_the_command_starts_both_ways():
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text())["project"]
    module, function = project["scripts"]["jaxsaddle"].split(":")
    assert getattr(importlib.import_module(module), function) is main
    done = subprocess.run([sys.executable, "-m", "jaxsaddle", "--version"], capture_output=True)
    assert done.stdout.decode().split() == ["jaxsaddle", js.__version__]


@pytest.mark.parametrize("name", SETS)
def test_a_pickled_set_projects(pickled, name):
    (make, point, projection), space = SETS[name], pickled["sets"][name]
    assert type(space) is type(make()) and vars(space).keys() == vars(make()).keys()
    point = list(map(float, point)) if name == "Product" else jnp.array(point, float)
    found = eqx.filter_jit(type(space).project)(space, jax.tree.map(jnp.asarray, point))
    np.testing.assert_allclose(found, projection, atol=1e-9)


def test_pickled_programs_are_the_programs_of_today(pickled):
    programs = pickled["programs"]
    assert eqx.tree_equal(programs["sparse"], lp())
    assert eqx.tree_equal(programs["dense"], lp(np.asarray))
    assert programs["read"].column_names == ("x", "y")
    np.testing.assert_allclose(programs["qp"].replace(c=[-2, -1]).solve().x, [1, 0], atol=1e-6)


def test_pickled_solutions_read_as_before(pickled):
    for sol in pickled["solutions"].values():
        sol = jax.tree.map(np.asarray, sol)
        assert sol.status == js.Status.converged and "converged" in repr(sol)
        np.testing.assert_allclose(sol.x, [0, 1], atol=1e-3)
    function, constrained, program = pickled["solutions"].values()
    assert function.history.trimmed().steps[-1] == function.steps
    np.testing.assert_allclose(constrained.multipliers.ineq, 2, atol=1e-6)
    np.testing.assert_allclose([*program.duals, *program.reduced_costs], [2, 1, 0], atol=1e-6)


def test_pickled_options_and_states_are_whole(pickled):
    *options, error, layer, optimizer, run, banded = pickled["others"]
    perturbations = js.GradientStep(), js.Proximal(), js.GapMaximization()
    solvers = js.Adaptive(), *map(js.Classic, perturbations)
    today = [js.Status.stalled, *solvers, js.ImplicitAdjoint(), js.UnrolledAdjoint()]
    # A field that was added since takes its default, so the reprs agree where the trees do not.
    assert repr(jax.tree.map(lambda v: v, options)) == repr(today)
    assert eqx.tree_equal(jax.tree.leaves(options), jax.tree.leaves(today))
    assert str(error) == "file, line 3: cause"
    np.testing.assert_allclose(layer(np.array([-2.0, -1.0])), [1, 0], atol=1e-6)
    for old, new in (optimizer, untrained()), (run, qp().init()), (banded, band()):
        assert jax.tree.structure(old) == jax.tree.structure(new)

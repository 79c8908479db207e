"""The public test programs, and what their benchmarks share."""

import argparse
import csv
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import scipy.io
import scipy.sparse

import jaxsaddle as js
from jaxsaddle.io.mps import read_model
from jaxsaddle.io.mps.model import Model

from . import recheck
from .common import data_folder, print_header, print_row

MAX_PASSES = 100_000
# The re-check sums in another order and, for a float32 solve, on data that was not rounded.
RECHECK_SLACK = 1.05


def table(kind):
    """The rows of netlib.csv, infeasible.csv or qp.csv, by name."""
    with open(data_folder() / f"{kind}.csv") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def _maros_meszaros(path):
    """The last n rows of A carry the bounds of the variables."""
    data = scipy.io.loadmat(path)
    P, A = (scipy.sparse.csr_array(data[key], dtype=float) for key in "PA")
    q, l, u, r = (data[key].astype(float).ravel() for key in "qlur")
    l, u, m = np.where(l < -9e19, -np.inf, l), np.where(u > 9e19, np.inf, u), A.shape[0] - q.size
    return Model(P, q, A[:m], l[:m], u[:m], l[m:], u[m:], r[0], False, None, None, path.stem)


def load(kind, name):
    if kind == "qp":
        return _maros_meszaros(data_folder() / kind / f"{name}.mat")
    with warnings.catch_warnings(action="ignore"):
        return read_model(data_folder() / kind / f"{name}.mps.gz")


def build(model, dtype=np.float64):
    """Our program. Earlier compilations are dropped, since each holds memory maps."""
    jax.clear_caches()
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    arguments = {
        k: v.astype(dtype) if hasattr(v, "astype") else v for k, v in model._asdict().items()
    }
    Q = arguments.pop("Q")
    return js.LinearProgram(**arguments) if Q is None else js.QuadraticProgram(Q, **arguments)


def verdict(model, solution, tol):
    """Either "solved", a failure's status, or "WRONG" for a claim that the re-check refutes."""
    if solution.status in (js.Status.infeasible, js.Status.unbounded):
        return "WRONG"
    if not solution.success:
        return str(solution.status)
    if recheck.optimality_error(model, solution.x, solution.y) > RECHECK_SLACK * tol:
        return "WRONG"
    return "solved" if solution.evaluations <= MAX_PASSES else "too many passes"


def objective_error(value, optimum):
    return abs(float(value) - float(optimum)) / (1 + abs(float(optimum)))


def in_parallel(function, names, jobs):
    """Yield `function(name)` in order. Only for counts: times taken so are not to be compared."""
    if jobs == 1:
        yield from map(function, names)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(function, names)


def print_summary(lines):
    print_header("", "jaxsaddle", "peer")
    for line in lines:
        print_row(*line)


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("names", nargs="*", help="only these programs")
    return arguments

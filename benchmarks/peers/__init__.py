"""Other solvers, each in a process of its own: OR-Tools and highspy cannot share one.

A model is anything with the fields of `jaxsaddle.programs.mps.Model`.
"""

import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace
from typing import NamedTuple

FIELDS = ("Q", "c", "A", "row_lower", "row_upper", "lower", "upper", "offset")


class Outcome(NamedTuple):
    status: str  # "converged", "infeasible", "unbounded" or "failed"
    value: float
    passes: float  # matrix passes, or a simplex solver's iterations
    seconds: float  # for the solve alone, without building the model or compiling
    compile_seconds: float = 0.0


def _call(name, model, options):
    return importlib.import_module(f"{__name__}.{name}").solve(model, **options)


class Peer:
    """`with Peer("pdlp") as pdlp: pdlp(model, tol=1e-8)`. The caller waits while it runs."""

    def __init__(self, name):
        self.name = name
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def __call__(self, model, **options):
        """Minimise. The options are `tol`, `max_passes` and `time_limit`."""
        plain = SimpleNamespace(**{field: getattr(model, field) for field in FIELDS})
        return self._pool.submit(_call, self.name, plain, options).result()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._pool.shutdown()

"""Timing any solver on a problem of families.py, at the loosest tolerance that passes the judge.

A contender is a class that is made from a family's name and data. Its `solve(tol, resume)` is
timed, and returns `steps`, `status` and `converged`; its `answer()` is not timed.
"""

import argparse
import json
import math
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxsaddle as js

from . import judges
from .capped import Capped, Stopped
from .families import FAMILIES

# The tolerance on rung k is 10^(−k/2).
LOOSEST, TIGHTEST = 1, 22


class Contender(NamedTuple):
    path: str  # of its class, within this package
    rung: int  # the first to try, unless an earlier run knows better
    resumes: bool = False  # It can go on from one tolerance to a tighter one.


class Ours:
    def __init__(self, name, data):
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        self.family = FAMILIES[name]
        self.problem = self.family.problem(data)
        jax.block_until_ready(self.problem["args"])
        jax.monitoring.register_event_duration_secs_listener(self._note)
        self.compiling = 0.0

    def _note(self, event, seconds, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            self.compiling += seconds

    def solve(self, tol, resume):
        self.compiling = 0.0
        self.solution = sol = jax.block_until_ready(js.solve(**self.problem, tol=tol))
        counts = dict(steps=int(sol.steps), calls=int(sol.evaluations), compiling=self.compiling)
        return dict(**counts, status=str(sol.status), converged=bool(sol.success))

    def answer(self):
        return self.family.answer(self.solution)


OURS = Contender("contest.Ours", 4)


class Case:
    """One problem, its judge, and what has been measured on it, kept in a JSON file if asked."""

    def __init__(self, name, size, options):
        self.name, self.size, self.options = name, size, options
        self.data = FAMILIES[name].data(size, options.seed)
        path = options.results
        if path and path.exists():
            options.kept = json.loads(path.read_text())
        self.sizes = options.kept.setdefault(f"{name}, seed {options.seed}", {})
        # What was measured on other data is dropped.
        digest = [zlib.crc32(np.asarray(array, np.float32).tobytes()) for array in self.data]
        if self.sizes.get(f"{size:g}", {}).get("digest") != digest:
            self.sizes[f"{size:g}"] = dict(digest=digest)
        self.records = self.sizes[f"{size:g}"]

    def keep(self, key, record):
        self.records[key] = record
        if self.options.results:
            self.options.results.write_text(json.dumps(self.options.kept, indent=1))

    def error(self, answer):
        return judges.error(self.name, self.data, answer, self.bound())

    def bound(self):
        if "bound" not in self.records:
            self.keep("bound", judges.bound(self.name, self.data))
        return self.records["bound"]

    def earlier(self, key, smaller=False):
        """The records under `key` at smaller sizes and perhaps this one, from the largest."""
        sizes = sorted(self.sizes, key=float)
        sizes = sizes[: sizes.index(f"{self.size:g}") + (not smaller)]
        return [self.sizes[size][key] for size in sizes[::-1] if key in self.sizes[size]]

    def search(self, key, contender, variant, cap, rung=None):
        """Every solve that was tried, and why the search was stopped, if it was.

        It tightens the tolerance until the judge is content. While its patience lasts it then
        loosens it, and last repeats the best solve. A given `rung` is solved once.
        """
        known = [r["rung"] for r in self.earlier(key) if "rung" in r]
        once, rung, tried = rung is not None, rung or [*known, contender.rung][0], []
        arguments, options = (self.name, self.data, *variant), self.options

        def attempt(rung, before=None):
            spent = {key: before[key] if before else 0 for key in ("seconds", "cpu")}
            tol, left = 10 ** (-rung / 2), cap - spent["seconds"]
            result = worker.call("solve", tol, bool(before), seconds=left)
            result |= {key: worker.clock[key] + spent[key] for key in spent}
            error = self.error(worker.call("answer"))
            tried.append(result | dict(rung=rung, error=error, passed=error <= judges.ACCURACY))
            if options.verbose:
                print(" ", self.name, key, *variant, f"tol {tol:.0e}", tried[-1], flush=True)
            return tried[-1]

        def patient(solves):
            spent = sum(solve["seconds"] - solve.get("compiling", 0) for solve in solves)
            return not once and spent < options.patience

        worker = None
        try:
            with Capped(contender.path, arguments, options.memory, options.modelling) as worker:
                best, failed = attempt(rung), LOOSEST - 1
                while not (once or best["passed"]) and best["converged"]:
                    if (failed := best["rung"]) >= TIGHTEST:
                        break
                    tighter = min(failed + 1 + digits(best), TIGHTEST)
                    best = attempt(failed + 1, best) if contender.resumes else attempt(tighter)
                while best["passed"] and best["rung"] - 1 > failed and patient(tried):
                    trial = attempt(max(best["rung"] - max(digits(best), 1), failed + 1))
                    best, failed = (trial, failed) if trial["passed"] else (best, trial["rung"])
                if best["passed"] and patient([best]):
                    for _ in range(1 + 2 * (best["seconds"] < 0.5)):
                        attempt(best["rung"])
        except Stopped as stop:
            return tried, "modelling" if worker is None and str(stop) == "time" else str(stop)
        return tried, None

    def measure(self, key, contender, variants, cap):
        """The record of the fastest variant. Each is stopped once it cannot be that."""
        records = []
        for variant in variants:
            left = min([cap, *(r["seconds"] for r in records if r["passed"])])
            records.append(summary(*self.search(key, contender, variant, left), left))
            records[-1]["variant"] = list(variant)
        return min(records, key=lambda r: (not r["passed"], r.get("seconds", math.inf)))

    def measure_ours(self, cap):
        """`seconds` is the warm call and `first` the call that a new process makes.

        Where a solve is too long to repeat, one of the two is found from the other and the time
        that JAX says it spent compiling.
        """
        tried, stop = self.search("jaxsaddle", OURS, (), cap)
        warm = [t for t in tried if t["passed"] and not t["compiling"]]
        estimates = [t | dict(seconds=t["seconds"] - t["compiling"]) for t in tried]
        record = summary(warm or estimates, stop, cap - sum(t["compiling"] for t in tried[:1]))
        if record["passed"]:
            first, record["estimated"] = tried[0], None if warm else "warm"
            if first["rung"] != record["rung"] and record["seconds"] < self.options.patience:
                first = [*self.search("jaxsaddle", OURS, (), cap, record["rung"])[0], first][0]
            if first["rung"] != record["rung"]:
                compiling = sum(t["compiling"] for t in tried)
                first = dict(seconds=record["seconds"] + compiling)
                record["estimated"] = "first"
            record["first"] = first["seconds"]
        self.keep("jaxsaddle", record)


def digits(solve):
    """The whole digits between its error and the one asked for. A digit is one rung or two."""
    return int(abs(math.log10(np.clip(solve["error"], 1e-12, 1) / judges.ACCURACY)))


def summary(tried, stop, cap):
    """The fastest solve that passed. Without one, `seconds` is a lower bound or is missing."""
    if passed := [t for t in tried if t["passed"]]:
        return dict(min(passed, key=lambda t: t["seconds"]))
    record = dict(passed=False, stop=stop or "inaccurate")
    if tried:
        record |= {key: tried[-1][key] for key in ("steps", "status", "error")}
    return record | (dict(seconds=cap) if stop == "time" else {})


def figure(number):
    return f"{number:.0f}" if number >= 100 else f"{number:#.3g}".rstrip(".")


def seconds_cell(record):
    if record is None:
        return ""
    if "seconds" in record:
        return ("" if record["passed"] else "> ") + figure(record["seconds"])
    words = {"memory": "out of memory", "modelling": "not modelled in time"}
    return words.get(record["stop"], record["stop"])


def parser(description, families):
    """The options that `Case` reads."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--families", nargs="+", choices=families, default=list(families))
    add("--sizes", nargs="+", type=float, default=[1e6, 1e7], help="numbers of data")
    add("--seed", type=int, default=0, help="of the data")
    add("--results", type=Path, help="a JSON file that keeps results and bounds between runs")
    add("--limit", type=float, default=120, help="the most seconds for any solve")
    add("--patience", type=float, default=10, help="seconds for looser and repeated solves")
    add("--memory", type=float, default=16, help="the most gigabytes for any solver")
    add("--modelling", type=float, default=60, help="the most seconds for CVXPY's modelling")
    add("--verbose", action="store_true", help="print every solve")
    parser.set_defaults(kept={})
    return parser

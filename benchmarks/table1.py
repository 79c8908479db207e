"""Table 1 of Kallio and Ruszczyński (IIASA WP-94-38, 1994), beside this library's solvers.

    python -m benchmarks.table1 [--only NAME ...] [--unscaled-steps N]

`Classic` runs as in the paper: α = 1, cones from the active bounds, a projected zero start, and
a stop at E ≤ 1e-6·|objective|. The paper gives neither γ nor a scaling. Unscaled, γ is 1.8 and
the steps are limited to the paper's count; with magnitude scaling γ is 1.
"""

import argparse
import csv
import warnings
from typing import NamedTuple

import jax

import jaxsaddle as js

from .common import data_folder, print_header, print_row, timed


class Row(NamedTuple):
    problem: str
    method: str
    rows: int
    columns: int
    iterations: int
    seconds: float
    error: float  # of the objective, relative
    stopped: bool = True  # by the method's own rule, not by the limit on steps

    @property
    def seconds_in_parallel(self):
        """The paper's measure: the serial time over n + m, as if each had a processor."""
        return self.seconds / (self.rows + self.columns)


# Times are on an HP 9000/720. The paper counts the objective as a row.
PAPER = {
    row.problem: row
    for row in (
        Row("stocfor3", "paper", 16675, 15695, 3564, 736, 6e-5),
        Row("80bau3b", "paper", 2263, 9799, 4222, 337, 2e-5),
        Row("stocfor2", "paper", 2158, 2031, 2386, 64, 2e-4),
        Row("degen3", "paper", 1504, 1818, 17525, 626, 5e-5),
        Row("sctap3", "paper", 1481, 2480, 613, 17, 2e-4),
        Row("pilot", "paper", 1442, 3652, 25851, 1492, 4e-3),
    )
}
UNSCALED, MAGNITUDE = "Classic, unscaled", "Classic, magnitude scaling"
DEFAULT, SAME_STEPS = "default, tol 1e-6", "default, the paper's iterations at most"
METHODS = UNSCALED, MAGNITUDE, DEFAULT, SAME_STEPS


def options(method, name, unscaled_steps=None):
    """The arguments of `program.solve` for one of `METHODS`."""
    step, limit = js.GradientStep(1.0), unscaled_steps or PAPER[name].iterations
    return {
        UNSCALED: dict(solver=js.Classic(step, 1.8, stop="gap"), tol=1e-6, max_steps=limit),
        MAGNITUDE: dict(solver=js.Classic(step, scaling="magnitude", stop="gap"), tol=1e-6),
        DEFAULT: dict(tol=1e-6),
        SAME_STEPS: dict(max_steps=PAPER[name].iterations),
    }[method]


def optimum(folder, name):
    with open(folder / "netlib.csv") as file:
        return next(float(row["optimum"]) for row in csv.DictReader(file) if row["name"] == name)


def measure(folder, name, methods=METHODS, unscaled_steps=None):
    """Yield the paper's row for one problem, then a row for each method. Compiling is left out."""
    program, best = js.read_mps(folder / "netlib" / f"{name}.mps.gz"), optimum(folder, name)
    yield PAPER[name]
    for method in methods:
        chosen = options(method, name, unscaled_steps)
        with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
            jax.block_until_ready(program.solve(**{**chosen, "max_steps": 0}))
            sol, seconds = timed(lambda chosen=chosen: program.solve(**chosen))
        error = abs(float(sol.value) / best - 1)
        yield Row(name, method, *program.A.shape, int(sol.steps), seconds, error, bool(sol.success))


def print_table(rows):
    """Print the rows as they come, and return them."""
    print_header(
        "Problem", "Method", "Rows", "Columns", "Iterations", "Serial time (s)",
        "Time / (n + m)", "Relative error",
    )  # fmt: skip
    seen = []
    for row in rows:
        iterations = f"{row.iterations:,}" + ("" if row.stopped else " (limit)")
        times = f"{row.seconds:.4g}", f"{row.seconds_in_parallel:.1e}"
        print_row(*row[:4], iterations, *times, f"{row.error:.0e}")
        seen.append(row)
    return seen


def print_summary(rows):
    print_header("Method", "Iterations", "Serial time (s)", "Worst error", "Error ≤ the paper's")
    for method in dict.fromkeys(row.method for row in rows):
        own = [row for row in rows if row.method == method]
        as_good = sum(row.error <= PAPER[row.problem].error for row in own)
        print_row(
            method,
            f"{sum(row.iterations for row in own):,}",
            f"{sum(row.seconds for row in own):.4g}",
            f"{max(row.error for row in own):.0e}",
            f"{as_good} of {len(own)}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--unscaled-steps", type=int, help="default: the paper's iterations")
    given, folder = parser.parse_args(), data_folder()
    jax.config.update("jax_enable_x64", True)
    rows = (
        row for name in given.only for row in measure(folder, name, METHODS, given.unscaled_steps)
    )
    print_summary(print_table(rows))


if __name__ == "__main__":
    main()

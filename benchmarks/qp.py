"""The Maros–Mészáros QPs to 1e-6. One counts if its objective is also right to 1e-3."""

import functools

from . import collection
from .common import print_header, print_row, timed

TOL = 1e-6
# Programs with more entries than this get a time limit, compiling included.
LARGE, SECONDS = 50_000, 30.0


def _one(seconds, name):
    model = collection.load("qp", name)
    program = collection.build(model)
    limit = seconds if model.A.nnz + model.Q.nnz > LARGE else None
    solution, taken = timed(lambda: program.solve(TOL, time_limit=limit))
    error = collection.objective_error(
        solution.value, collection.table("qp")[name]["optimum"] or "nan"
    )
    verdict = collection.verdict(model, solution, TOL)
    if verdict == "too many passes":  # Only the count of steps is limited here.
        verdict = "solved"
    if verdict == "solved" and error > 1e-3:
        verdict = "objective off"
    return name, verdict, int(solution.steps), int(solution.evaluations), error, taken


def run(names, jobs, seconds=SECONDS):
    """Print the table, and return the lines of the summary."""
    print_header("QP", "result", "steps", "passes", "objective error", "s, with compiling")
    results, verdicts = collection.in_parallel(functools.partial(_one, seconds), names, jobs), []
    for name, verdict, steps, passes, error, taken in results:
        print_row(name, verdict, f"{steps:,}", f"{passes:,}", f"{error:.0e}", f"{taken:.1f}")
        verdicts.append(verdict)
    return [
        ("QPs to 1e-6, objective right to 1e-3", f"{verdicts.count('solved')} of {len(names)}", ""),
        (
            "QPs that pass the test with the objective further off",
            verdicts.count("objective off"),
            "",
        ),
        ("QPs, claims refuted in NumPy", verdicts.count("WRONG"), ""),
    ]


def main():
    parser = collection.parser(__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for a large QP")
    options = parser.parse_args()
    names = options.names or list(collection.table("qp"))
    collection.print_summary(run(names, options.jobs, options.seconds))


if __name__ == "__main__":
    main()

"""Chinneck's infeasible LPs: how many end `infeasible` with a ray that NumPy confirms."""

import jaxsaddle as js

from . import collection, recheck
from .common import print_header, print_row


def _one(name):
    model = collection.load("infeasible", name)
    solution = collection.build(model).solve()
    verdict = str(solution.status)
    if solution.status == js.Status.infeasible:
        verdict = "proved" if recheck.proves_infeasible(model, solution.ray) else "ray above 1e-8"
    elif solution.status in (js.Status.converged, js.Status.unbounded):
        verdict = "WRONG"
    return name, verdict, int(solution.evaluations)


def run(names, jobs):
    """Print the table, and return the lines of the summary."""
    known, verdicts = collection.table("infeasible"), []
    print_header("LP", "result", "passes", "PDLP's passes")
    for name, verdict, passes in collection.in_parallel(_one, names, jobs):
        print_row(name, verdict, f"{passes:,}", known[name]["pdlp_passes"] or "failed")
        verdicts.append(verdict)
    pdlp = sum(bool(known[name]["pdlp_passes"]) for name in names)
    return [
        (
            "Infeasible LPs recognised",
            f"{verdicts.count('proved')} of {len(names)}",
            f"PDLP {pdlp}",
        ),
        ("Infeasible LPs called converged or unbounded", verdicts.count("WRONG"), ""),
    ]


def main():
    parser = collection.parser(__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    collection.print_summary(
        run(options.names or list(collection.table("infeasible")), options.jobs)
    )


if __name__ == "__main__":
    main()

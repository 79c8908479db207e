"""Netlib's linear programs to 1e-4 and 1e-8, with warm times beside PDLP's and HiGHS's."""

import functools
from typing import NamedTuple

import numpy as np

from . import collection
from .collection import MAX_PASSES
from .common import RESULTS, geometric_mean, print_header, print_row, warm_timed
from .peers import Outcome, Peer

# A peer that is stopped counts with the time that it had, which favours it.
PEER_SECONDS = 3.0


class Row(NamedTuple):
    name: str
    loose: str  # the verdict at 1e-4
    loose_passes: int
    tight: str  # the verdict at 1e-8
    passes: int
    steps: int
    loose_error: float  # of the objective
    error: float
    seconds: float
    compile_seconds: float
    pdlp: Outcome
    highs: Outcome


def _least_time(peer, model, limit):
    """A peer gets as many tries as we do, and keeps its best."""
    tries = [peer(model, time_limit=limit)]
    while len(tries) < 3 and sum(t.seconds for t in tries) < 0.2:
        tries.append(peer(model, time_limit=limit))
    return min(tries, key=lambda outcome: outcome.seconds)


def measure(names, peer_seconds=PEER_SECONDS):
    """Yield a row for each program."""
    optima = collection.table("netlib")
    with Peer("pdlp") as pdlp, Peer("highs") as highs:
        for name in names:
            model = collection.load("netlib", name)
            program = collection.build(model)
            tight, first, warm = warm_timed(functools.partial(program.solve, 1e-8), budget=0.2)
            loose = program.solve(1e-4)
            yield Row(
                name,
                collection.verdict(model, loose, 1e-4),
                int(loose.evaluations),
                collection.verdict(model, tight, 1e-8),
                int(tight.evaluations),
                int(tight.steps),
                collection.objective_error(loose.value, optima[name]["optimum"]),
                collection.objective_error(tight.value, optima[name]["optimum"]),
                warm,
                first - warm,
                _least_time(pdlp, model, peer_seconds),
                _least_time(highs, model, peer_seconds),
            )


def milliseconds(outcome):
    return f"{outcome.seconds * 1e3:,.1f}" + ("" if outcome.status == "converged" else " (failed)")


def _passes(verdict, passes):
    return f"{passes:,}" if verdict == "solved" else verdict


def run(names, peer_seconds=PEER_SECONDS):
    """Print each program's row, and return them all."""
    columns = "passes, 1e-4", "passes, 1e-8", "objective error", "ms", "compile s"
    print_header("LP", *columns, "PDLP ms", "HiGHS ms")
    rows = []
    for row in measure(names, peer_seconds):
        rows.append(row)
        passes = _passes(row.loose, row.loose_passes), _passes(row.tight, row.passes)
        ours = f"{row.error:.0e}", f"{row.seconds * 1e3:,.1f}", f"{row.compile_seconds:.1f}"
        print_row(row.name, *passes, *ours, milliseconds(row.pdlp), milliseconds(row.highs))
    return rows


def _solved_and_mean(passes):
    """`passes` has `None` for a failure. The mean is geometric, shifted by 10."""
    mean = geometric_mean([MAX_PASSES if p is None else p for p in passes], shift=10)
    return f"{sum(p is not None for p in passes)} of {len(passes)}; {mean:,.0f}"


def summary(rows):
    """Lines of (measure, ours, peer). PDLP's counts are those of netlib.csv, with no time limit."""
    known, lines = collection.table("netlib"), []
    loose = [r.loose_passes if r.loose == "solved" else None for r in rows]
    tight = [r.passes if r.tight == "solved" else None for r in rows]
    for tol, ours in ("1e-4", loose), ("1e-8", tight):
        theirs = [int(known[r.name][f"pdlp_passes_{tol}"] or 0) or None for r in rows]
        label = f"Netlib to {tol}: solved; SGM of passes"
        lines.append((label, _solved_and_mean(ours), f"PDLP {_solved_and_mean(theirs)}"))
    ours = geometric_mean([r.seconds for r in rows])
    for peer, outcomes in ("PDLP", [r.pdlp for r in rows]), ("HiGHS", [r.highs for r in rows]):
        theirs = geometric_mean([o.seconds for o in outcomes])
        wins = sum(
            r.tight == "solved" and r.seconds < o.seconds
            for r, o in zip(rows, outcomes, strict=True)
        )
        label = f"Netlib to 1e-8, warm time, geometric mean, against {peer}"
        result = f"{ours * 1e3:.1f} ms: {theirs / ours:.2f} times as fast, and faster on {wins}"
        lines.append((label, result, f"{peer} {theirs * 1e3:.1f} ms"))
    median = np.median([r.compile_seconds for r in rows])
    wrong = sum("WRONG" in (r.loose, r.tight) for r in rows)
    off = [r.loose_error / 1e-4 for r in rows if r.loose == "solved"]
    off += [r.error / 1e-8 for r in rows if r.tight == "solved"]
    return [
        *lines,
        ("Netlib, largest objective error over `tol`", f"{max(off, default=0):.1f}", ""),
        ("Netlib, median compile time", f"{median:.1f} s", ""),
        ("Netlib, claims refuted in NumPy", wrong, ""),
    ]


def draw_profile(rows, path=RESULTS / "netlib-profile.png"):
    """The share of programs that each solver solves within a factor of the fastest one's time."""
    from matplotlib.figure import Figure

    def seconds(outcome):
        return outcome.seconds if outcome.status == "converged" else np.inf

    times = {
        "jaxsaddle (warm)": [r.seconds if r.tight == "solved" else np.inf for r in rows],
        "HiGHS": [seconds(r.highs) for r in rows],
        "PDLP": [seconds(r.pdlp) for r in rows],
    }
    fastest, factors = np.min(list(times.values()), axis=0), np.geomspace(1, 1000, 600)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, own in times.items():
        within = np.isfinite(own) & (np.array(own) <= factors[:, None] * fastest)
        axes.semilogx(factors, within.mean(axis=1), label=label, linewidth=2)
    axes.set(xlim=(1, 1000), ylim=(0, 1.02), title=f"{len(rows)} Netlib LPs to 1e-8")
    axes.set(xlabel="time over the fastest solver's", ylabel="share of programs solved")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    print(f"\nThe performance profile is in {path}")


def _single(name):
    model = collection.load("netlib", name)
    solution = collection.build(model, np.float32).solve(1e-4)
    error = collection.objective_error(solution.value, collection.table("netlib")[name]["optimum"])
    return name, collection.verdict(model, solution, 1e-4), int(solution.evaluations), error


def run_float32(names, jobs):
    print_header("LP", "passes to 1e-4 in float32", "objective error")
    verdicts = []
    for name, verdict, passes, error in collection.in_parallel(_single, names, jobs):
        print_row(name, _passes(verdict, passes), f"{error:.0e}")
        verdicts.append(verdict)
    return [
        ("Netlib to 1e-4 in float32", f"{verdicts.count('solved')} of {len(names)}", ""),
        ("Netlib in float32, claims refuted in NumPy", verdicts.count("WRONG"), ""),
    ]


def main():
    parser = collection.parser(__doc__)
    parser.add_argument("--float32", action="store_true", help="count what float32 solves to 1e-4")
    parser.add_argument("--jobs", type=int, default=2, help="processes for --float32")
    parser.add_argument("--peer-seconds", type=float, default=PEER_SECONDS)
    options = parser.parse_args()
    names = options.names or list(collection.table("netlib"))
    if options.float32:
        collection.print_summary(run_float32(names, options.jobs))
        return
    rows = run(names, options.peer_seconds)
    collection.print_summary(summary(rows))
    draw_profile(rows)


if __name__ == "__main__":
    main()

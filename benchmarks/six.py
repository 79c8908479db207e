"""The six LPs of the paper's Table 1 to 1e-8, beside PDLP, MPAX and HiGHS. No time limit.

Compile times are noisy, so ours and MPAX's are each the least of three, taken in turns, every one
with JAX's caches cleared.
"""

from . import collection, netlib
from .common import print_header, print_row, timed
from .peers import Peer

# The paper's iterations, which gave three to five digits.
PAPER = {
    "stocfor3": 3564,
    "80bau3b": 4222,
    "stocfor2": 2386,
    "degen3": 17525,
    "sctap3": 613,
    "pilot": 25851,
}


def _first_call(model):
    program = collection.build(model)
    return timed(lambda: program.solve(1e-8))[1]


def run(names, mpax_iterations=collection.MAX_PASSES):
    """Print the table. Return our rows and the lines of the summary."""
    ours = "steps", "paper's steps", "objective error", "ms", "compile s"
    print_header("LP", *ours, "PDLP ms", "MPAX ms", "MPAX compile s", "HiGHS ms")
    rows, theirs = [], []
    with Peer("mpax") as mpax:
        for row in netlib.measure(names, peer_seconds=None):
            model = collection.load("netlib", row.name)
            other = mpax(model, max_passes=mpax_iterations)
            compiles = [(row.compile_seconds, other.compile_seconds)]
            for _ in range(2):
                own = _first_call(model) - row.seconds
                compiles.append((own, mpax(model, max_passes=1).compile_seconds))
            own, least = map(min, zip(*compiles, strict=True))
            row, other = row._replace(compile_seconds=own), other._replace(compile_seconds=least)
            rows.append(row)
            theirs.append(other)
            steps = f"{row.steps:,}" if row.tight == "solved" else row.tight
            print_row(
                *(row.name, steps, f"{PAPER[row.name]:,}", f"{row.error:.0e}"),
                *(f"{row.seconds * 1e3:,.1f}", f"{row.compile_seconds:.1f}"),
                *(netlib.milliseconds(row.pdlp), netlib.milliseconds(other)),
                *(f"{other.compile_seconds:.1f}", netlib.milliseconds(row.highs)),
            )

    solved, steps = sum(r.tight == "solved" for r in rows), sum(r.steps for r in rows)
    result = f"{solved} of {len(rows)}; {steps:,}; {max(r.error for r in rows):.0e}"
    paper = f"the paper {sum(PAPER[name] for name in names):,} steps"
    lines = [("The six to 1e-8: solved; steps; worst objective error", result, paper)]
    seconds = sum(r.seconds for r in rows)
    peers = {"PDLP": [r.pdlp for r in rows], "MPAX": theirs, "HiGHS": [r.highs for r in rows]}
    for peer, outcomes in peers.items():
        total, done = (
            sum(o.seconds for o in outcomes),
            sum(o.status == "converged" for o in outcomes),
        )
        result = f"{seconds:.2f} s: {total / seconds:.1f} times as fast"
        lines.append(
            (f"The six, warm time, against {peer}", result, f"{peer} {total:.1f} s, {done} solved")
        )
    own, other = sum(r.compile_seconds for r in rows), sum(o.compile_seconds for o in theirs)
    result = f"{own / len(rows):.1f} s: {own / other:.2f} of MPAX's"
    lines.append(
        ("The six, first call less warm time, mean", result, f"MPAX {other / len(rows):.1f} s")
    )
    return rows, lines


def main():
    parser = collection.parser(__doc__)
    parser.add_argument("--mpax-iterations", type=int, default=collection.MAX_PASSES)
    options = parser.parse_args()
    collection.print_summary(run(options.names or list(PAPER), options.mpax_iterations)[1])


if __name__ == "__main__":
    main()

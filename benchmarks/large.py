"""jaxsaddle beside Clarabel and SCS on the eight large families, to a judged error of 1e-6.

With --results, a solver that is left out of --solvers keeps the column of an earlier run.
"""

import itertools
import math

from . import contest
from .common import geometric_mean, print_header, print_row
from .contest import Case, Contender, figure, seconds_cell
from .families import FAMILIES
from .peers.models import FORMS

PEERS = {
    "clarabel": Contender("peers.conic.Clarabel", 11),
    "scs": Contender("peers.conic.Scs", 4, resumes=True),
}
LINEAR_SOLVERS = {"clarabel": ("faer", "qdldl"), "scs": ("mkl", "qdldl")}
# The forms and linear solvers that were fastest in trials, or near it; the likelier peer is first.
# Only the winner goes on to a larger size. SCS's dense solver suits only the game's square matrix.
BEST = {
    "lasso": {"clarabel": ["dual faer"], "scs": ["dual mkl"]},
    "svm": {"clarabel": ["dual faer"], "scs": ["dual qdldl", "primal qdldl"]},
    "quantile": {"clarabel": ["dual faer"], "scs": ["primal qdldl", "dual qdldl"]},
    "variation": {"clarabel": ["primal faer"], "scs": ["dual mkl"]},
    "completion": {"scs": ["primal mkl"], "clarabel": ["dual faer"]},
    "logistic": {"scs": ["primal qdldl"], "clarabel": ["primal faer"]},
    "portfolio": {"clarabel": ["dual faer"], "scs": ["primal mkl"]},
    "game": {"clarabel": ["primal faer"], "scs": ["primal cpu_dense"]},
}
# A peer is stopped once it has taken this many times as long as the other needed.
BEATEN = 1.5


def variants(case, peer):
    best = [tuple(variant.split()) for variant in BEST[case.name][peer]]
    if case.options.every_variant:
        others = itertools.product(FORMS[case.name], LINEAR_SOLVERS[peer])
        return list(dict.fromkeys([*best, *others]))
    winners = [record["variant"] for record in case.earlier(peer, smaller=True) if record["passed"]]
    return winners[:1] or best


def run_peer(case, peer, rivals):
    options, ours = case.options, case.records.get("jaxsaddle", {})
    cap = min(options.limit, max(options.floor, options.multiple * ours.get("seconds", math.inf)))
    cap = min([cap, *(max(BEATEN * r["seconds"], 3) for r in rivals if r["passed"])])
    # What ran out of memory, or took longer than the cap, on less data is not tried on more.
    for before in case.earlier(peer, smaller=True):
        if before.get("stop") == "memory" or before.get("seconds", 0) >= cap:
            bound = dict(seconds=before["seconds"], stop="time") if "seconds" in before else before
            return case.keep(peer, bound | dict(passed=False, inherited=True))
    case.keep(peer, case.measure(peer, PEERS[peer], variants(case, peer), cap))


def ratio(ours, peers, key):
    """The faster peer's time over ours, after ">" or "<" if it is a bound; None if unknown."""
    timed = [peer for peer in peers if peer and "seconds" in peer]
    if not (timed and ours and "seconds" in ours):
        return None
    faster = min(timed, key=lambda peer: peer["seconds"])
    if ours["passed"]:
        return "" if faster["passed"] else "> ", faster["seconds"] / ours[key]
    finished = [peer["seconds"] for peer in timed if peer["passed"]]
    return ("< ", min(finished) / ours["seconds"]) if finished else None


def our_cells(ours):
    if ours is None:
        return [""] * 7
    about = lambda which: "≈ " if ours.get("estimated") == which else ""
    return [
        about("first") + figure(ours["first"]) if "first" in ours else "",
        about("warm") + seconds_cell(ours),
        *(f"{ours[key]:,}" if key in ours else "" for key in ("steps", "calls")),
        f"{10 ** (-ours['rung'] / 2):.0e}" if "rung" in ours else "",
        ours.get("status", ""),
        f"{ours['error']:.0e}" if "error" in ours else "",
    ]


def print_mean(title, ratios):
    known = [r for r in ratios if r]
    signs = {sign for sign, _ in known} - {""}
    if known:
        mean = "".join(signs) + figure(geometric_mean([value for _, value in known]))
        mean = mean if len(signs) < 2 else "unknown, since the bounds point both ways"
        print(f"{title}: {mean} ({len(known)} of {len(ratios)} rows)")


def main():
    parser, solvers = contest.parser(__doc__, FAMILIES), ["jaxsaddle", *PEERS]
    add = parser.add_argument
    add("--solvers", nargs="*", choices=solvers, default=solvers, help="those to run")
    add("--multiple", type=float, default=30, help="a peer's cap, in our warm times")
    add("--floor", type=float, default=30, help="the least cap for a peer, in seconds")
    add("--every-variant", action="store_true", help="try every form and linear solver")
    options = parser.parse_args()
    print_header(
        *("family", "numbers", "first call, s", "warm, s", "steps", "calls", "tol", "status"),
        *("error", "Clarabel, s", "SCS, s", "faster peer / warm", "faster peer / first call"),
    )
    warm, first = ({size: [] for size in sorted(options.sizes)} for _ in range(2))
    for size, name in itertools.product(warm, options.families):
        case = Case(name, size, options)
        if "jaxsaddle" in options.solvers:
            case.measure_ours(options.limit)
        order = [peer for peer in BEST[name] if peer in options.solvers]
        for position, peer in enumerate(order):
            run_peer(case, peer, [case.records[rival] for rival in order[:position]])
        ours, peers = case.records.get("jaxsaddle"), [case.records.get(peer) for peer in PEERS]
        warm[size].append(ratio(ours, peers, "seconds"))
        first[size].append(ratio(ours, peers, "first"))
        print_row(
            *(name, f"{size:.0e}", *our_cells(ours)),
            *(seconds_cell(p) + ("†" if p and p.get("inherited") else "") for p in peers),
            *(r[0] + figure(r[1]) if r else "" for r in (warm[size][-1], first[size][-1])),
        )
    print("\n† from a smaller size. Geometric means of the faster peer's time over ours:")
    for size in warm:
        print_mean(f"{size:.0e}, warm", warm[size])
        print_mean(f"{size:.0e}, first call", first[size])
    print_mean("all sizes, warm", sum(warm.values(), []))


if __name__ == "__main__":
    main()

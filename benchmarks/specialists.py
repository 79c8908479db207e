"""jaxsaddle beside scikit-learn's lasso and LIBLINEAR's SVM, to a judged error of 1e-6.

Our column is taken from --results if it is there, and is measured otherwise.
"""

import itertools

from . import contest
from .common import print_header, print_row
from .contest import Case, Contender, figure, seconds_cell

SPECIALISTS = {
    "lasso": ("scikit-learn", Contender("peers.specialists.Lasso", 8), [["cyclic"], ["random"]]),
    "svm": ("LIBLINEAR", Contender("peers.specialists.Liblinear", 4), [[]]),
}


def main():
    options = contest.parser(__doc__, SPECIALISTS).parse_args()
    print_header(
        *("family", "numbers", "specialist", "its seconds", "its error"),
        *("our warm seconds", "our first call", "our error", "ours / specialist, warm"),
    )
    for name, size in itertools.product(options.families, sorted(options.sizes)):
        case, (title, contender, variants) = Case(name, size, options), SPECIALISTS[name]
        if "jaxsaddle" not in case.records:
            case.measure_ours(options.limit)
        case.keep(title, case.measure(title, contender, variants, options.limit))
        peer, ours = case.records[title], case.records["jaxsaddle"]
        error = lambda record: f"{record['error']:.0e}" if record["passed"] else ""
        ratio = ""
        if ours["passed"] and "seconds" in peer:
            ratio = ("" if peer["passed"] else "< ") + figure(ours["seconds"] / peer["seconds"])
        print_row(
            *(name, f"{size:.0e}", title, seconds_cell(peer), error(peer), seconds_cell(ours)),
            *(figure(ours["first"]) if ours["passed"] else "", error(ours), ratio),
        )


if __name__ == "__main__":
    main()

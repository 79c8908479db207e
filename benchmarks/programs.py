"""Every benchmark of linear and quadratic programs, one summary, and the performance profile."""

from . import collection, infeasible, netlib, qp, six


def main():
    parser = collection.parser(__doc__)
    parser.add_argument("--jobs", type=int, default=2, help="processes for the untimed parts")
    parser.add_argument("--float32", action="store_true", help="also Netlib in float32")
    parser.add_argument("--mpax-iterations", type=int, default=collection.MAX_PASSES)
    options = parser.parse_args()

    def chosen(names):
        return [name for name in names if not options.names or name in options.names]

    rows, lines, lps = [], [], chosen(collection.table("netlib"))
    if chosen(six.PAPER):
        rows, lines = six.run(chosen(six.PAPER), options.mpax_iterations)
    if lps:
        rows += netlib.run([name for name in lps if name not in six.PAPER])
        lines = netlib.summary(rows) + lines
        netlib.draw_profile(rows)
        collection.print_summary(lines)
    lines += infeasible.run(chosen(collection.table("infeasible")), options.jobs)
    lines += qp.run(chosen(collection.table("qp")), options.jobs)
    if options.float32:
        lines += netlib.run_float32(lps, options.jobs)
    collection.print_summary(lines)


if __name__ == "__main__":
    main()

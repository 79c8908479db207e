"""The constants of a program's solve, by what they tune. One set serves every program."""


class Stopping:
    """When a solve ends: `optimality`, and `ProgramProblem.examine`."""

    # A bound this many times 1 + |x| away would turn the rounding of a reduced cost into a gap.
    far = 1e7
    # So would one this far away, if the reduced cost is under this many roundings of its terms.
    loose, ulps = 10.0, 16
    # The weighted residuals may be this many times `tol`, since they are bounds and seldom met.
    slack = 2
    # A residual of this many units in the last place of its terms is rounding, and is not weighted.
    noise = 4
    # The steps after which an error that is no larger than its own rounding ends the solve.
    patience = 5000


class Rays:
    """When a drift counts as a ray."""

    # Entries this far below a drift's largest may be noise. Each level is tried in turn.
    noise_levels = (0.0, 1e-9, 1e-6, 1e-3)
    # A drift is near a ray if it rules out every solution up to 1/promising times the iterate's
    # size, and promising if its terms also cancel to that share.
    promising = 1e-2
    # Curvature below this share of its terms is not rounding: Q is indefinite.
    indefinite = -1e-4
    # A promising drift holds the metric still, so that it can settle on a ray; but not at every
    # restart, since a solution that is merely far away is reached only by a growing metric.
    longest_hold = 16


class Scaling:
    """The first units, and the safeguards on the motions that are learned later."""

    geometric_sweeps = 8
    sum_sweeps = 2
    # How much an entry of b or c counts beside one of A.
    data_weight = 0.5
    # A side this large that zero meets is more likely a stand-in for infinity than a hint at x.
    idle = 1e9
    # Nor is a cost this large, and this many times the ordinary ones, a hint at y.
    big_cost, cost_gap = 1e5, 1e4
    # A motion of fewer units in the last place than this is mostly rounding.
    rounding = 1000
    # Once the error has been this small, T/S may grow to no more than this times its first value.
    near, runaway = 1e-3, 1e5
    # But duals that move by no more than this part of their size are not running away.
    creep = 1e-2


class Penalty:
    """The factored metric's ty, which is ADMM's penalty for each row."""

    # A variable without bounds has no row. This share of its ty keeps H definite all the same.
    free_share = 1e-9
    sinkhorn_sweeps = 6
    # Floors under the two motions, as shares of the mean motion of multipliers and of activities.
    dual_floor, primal_floor = 2e-3, 5e-4
    # An activity that moved by fewer units in the last place of its terms has only been rounded.
    noise = 400.0
    # All steps lean towards the larger of the two residuals, by this power of the ratio.
    lean, most_imbalance = 0.1, 1e6
    # A restart goes this share of the way to the new ty, in logarithms, and at most a factor.
    mix, most_change = 0.7, 100.0
    # After this many steps the share is smaller: a hard program's ty would swing to and fro.
    late, late_mix = 200, 0.5
    # A variable is put on a bound whose multiplier is its cost, to within this part.
    held = 0.03
    # For a derivative, ty is set apart from its usual size by the rounding unit to this power.
    sharpening = 0.2


class Stages:
    """How `metric="auto"` shares the steps between the two metrics."""

    # A factor is cheap if a step then takes at most this many times as long as a diagonal one.
    cheap = 8
    # The steps that a factored solve usually needs, and the most that it gets unasked.
    usual_steps, most_steps = 200, 10_000
    # A second try gets fewer: the diagonal metric may yet find a ray, which a factor seldom does.
    second_try = 5000
    # The diagonal steps before the second try.
    patience = 20_000
    # The second try may take this many times as long as `max_steps` diagonal steps would.
    overrun = 4
    # A traced solve holds a sparse factor's indices as constants, needed or not: 128 MB at most.
    most_traced_updates = 8_000_000

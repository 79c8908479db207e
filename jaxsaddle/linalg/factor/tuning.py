"""The constants of the factors, by what they tune. A saved run's shapes depend on most."""


class Work:
    """The model of time by which a factor is chosen."""

    # Work is measured in entries of a sparse product. Dense kernels do a multiply-add faster.
    matvec, matmul, scatter = 1 / 4, 1 / 8, 3
    step_overhead, vector_overhead = 3000, 5
    steps_per_factor = 20
    # The work of factoring for each variable, beside that of its multiply-adds.
    factor_overhead = 500
    # The work of a level beside that of its entries.
    level_overhead = 300
    # The work of a piece beside that of its entries, which are worth `scatter` each.
    piece_overhead = 600


class Limits:
    """The sizes past which there is no factor."""

    # Of a band: entries in the diagonal blocks, and products that form AᵀA.
    band_entries = 20_000_000
    pairs = 4_000_000
    # Of an LDLᵀ: entries of Q and A, products outside the core, and nodes in it.
    given, updates, core = 1_000_000, 40_000_000, 3000
    # The search ends once it has read this many links between nodes, which takes some seconds.
    read = 300_000_000


class Levels:
    """The multiple minimum degree order."""

    # A level takes nodes with up to this many times the fewest neighbours, and a few more.
    spread, slack = 1.5, 2
    rounds = 3
    piece_widths = tuple(2**k for k in range(4, 13))


class Shift:
    """The regularisation of a factor that breaks down."""

    # The diagonal is raised by this many units in the last place, and by `retry` times more after
    # each breakdown of the factorisation.
    first = 32
    retry = 30
    most_attempts = 12

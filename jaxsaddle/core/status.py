"""How a solve ended, and what to try next."""

import enum


class ConvergenceWarning(UserWarning):
    """A solve outside `jit` ended with a status other than `converged`.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     sol = js.solve(lambda x, y: (x - 1) * y, 0.0, 0.0, max_steps=1)
    >>> caught[0].category is js.ConvergenceWarning
    True
    """


class Status(enum.IntEnum):
    """The outcome of a solve. Members compare equal to the integer codes used under `jit`.

    >>> (jnp.array([0, 1]) == js.Status.converged).tolist()
    [True, False]
    >>> js.Status.converged.message
    'The residual is within the tolerance.'
    """

    converged = 0
    max_steps = 1
    infeasible = 2
    unbounded = 3
    diverged = 4
    nonfinite = 5
    stalled = 6
    nonconvex = 7
    invalid = 8
    time_limit = 9
    interrupted = 10
    running = 11

    def __str__(self) -> str:
        return self.name

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.converged: "The residual is within the tolerance.",
    Status.max_steps: (
        "The step limit was reached. Raise `max_steps`, loosen `tol`, or start again from this "
        "point; `history=True` shows whether the residual was still falling."
    ),
    Status.infeasible: (
        "No point meets all constraints. `ray` holds multipliers that prove it: check the rows "
        "where it is not zero."
    ),
    Status.unbounded: (
        "The objective improves without limit along `ray`. Check for a missing bound or "
        "constraint, and the sign of the objective."
    ),
    Status.diverged: (
        "The iterates ran off to infinity, so L probably has no saddle point. If x grew, bound or "
        "regularise it; if y grew, check that the constraints can all be met."
    ),
    Status.nonfinite: (
        "L or its gradient is NaN or infinite. Check the data and the sets' parameters, and start "
        "strictly inside the domain of L."
    ),
    Status.stalled: (
        "The residual stopped falling. Where L is smooth, rounding is the limit: loosen `tol` or "
        "use float64. `explain` shows what was found in L and how it was rewritten."
    ),
    Status.nonconvex: (
        "L is not convex in x and concave in y (or a game or an operator is not monotone), so "
        "this point may be no saddle point. Check "
        "whether the players are swapped: x is minimised, y maximised. To train a nonconvex "
        "model, use `optimizer`."
    ),
    Status.invalid: (
        "The traced data is not a valid problem. Check for NaN, a lower bound above its upper "
        "bound, and a Q that is not positive semidefinite; outside `jit` the error names it."
    ),
    Status.time_limit: (
        "The time limit was reached; this is the best point so far. Raise `time_limit` or "
        "loosen `tol`."
    ),
    Status.interrupted: (
        "The solve was interrupted; this is the best point so far. Start again from it to go on."
    ),
    Status.running: "The solve has not ended. Call `step` again.",
}

# Added to the message of a failure, with the lines, if L has kinks that were not rewritten.
KINKS = (
    "A likely cause is a kink in L that was not rewritten:\n{}\n"
    "Write it with `abs`, `maximum` or a norm, declare it with `kink`, move it into X or Y as a "
    "term such as `sets.L1`, or, unless this is a game, accept about three digits from "
    "`solver=Classic(Proximal())`."
)

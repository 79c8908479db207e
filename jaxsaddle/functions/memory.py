"""What a solve of a function keeps between its examinations."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from .._util import tree
from ..core.problem import Point
from .diagnosis import Pace, Progress, Trend
from .residual import Scales


class Memory(NamedTuple):
    """Its leaves have the order and the shapes of those that release 0.1.0 stored.

    That release kept other things in `trend`, `units` and `progress.edges`, and a count in `stamp`.
    So unless `stamp` is negative these are found anew, as at the start.
    """

    scales: Scales
    trend: Trend
    units: Point
    terms: Float[Array, ""]  # the size of the terms that L is a sum of
    stamp: Int[Array, ""]  # −1 − the step of the last examination
    progress: Progress

    @property
    def energy(self) -> Float[Array, ""]:
        return self.terms / tree.size(self.units)


class Detail(NamedTuple):
    """What a restart needs of a reading."""

    drive: Point
    pace: Pace  # zeros, unless the point was examined

"""Finding the kinks of L in its jaxpr, and rewriting them.

`rules` reads L into a graph whose kinks are of a few `kinds`. `verdicts` follows signs and
curvature to see which may be rewritten, and what is left gets second `readings`. A `plan` says
how each is rewritten, and `lifted` is the rewriting, with its `forms` and `spaces`. It also puts a
`fence` at the `poles` of L, makes the `edges` of its `domain` bounds, and moves a start on them
into the `interior`. The `slivers` that guards leave at them are opened.
"""

from ....core.problem import Point
from ...problem import Lagrangian
from .lifted import Unkinked
from .lifted import unlift as unlift
from .rules import kink

__all__ = ["kink"]


def lift(problem: Lagrangian, start: Point, kinks: str) -> tuple[Lagrangian, Point]:
    """The problem without its kinks; its function is the very same if it has none."""
    if kinks not in ("auto", "keep"):
        raise ValueError(f'`kinks` must be "auto" or "keep", not {kinks!r}')
    return Unkinked.lift(problem, start, kinks == "auto")

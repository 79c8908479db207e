"""Finding the kinks of L in its jaxpr, and rewriting them."""

from ....core.problem import Point
from ...problem import Lagrangian

__all__: list[str] = []


def lift(problem: Lagrangian, start: Point, kinks: str) -> tuple[Lagrangian, Point]:
    if kinks not in ("auto", "keep"):
        raise ValueError(f'`kinks` must be "auto" or "keep", not {kinks!r}')
    return problem, start

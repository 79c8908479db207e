"""Turning a problem into an easier one, and its solution back."""

from ...core.problem import Point
from ..problem import Lagrangian
from . import kinks as _kinks


def lift(problem: Lagrangian, start: Point, kinks: str) -> tuple[Lagrangian, Point]:
    """Apply every rewriting that the problem needs. Kinks come last: constraints may hold some."""
    return _kinks.lift(problem, start, kinks)

"""Turning a problem into an easier one, and its solution back."""

import dataclasses

from jaxtyping import ArrayLike, PyTree

from ..._util import tree
from ...core.loop import Task
from ...core.options import make_task
from ...core.problem import Point
from ...core.solver import AbstractSolver
from ...method.adaptive import Adaptive
from ...method.classic import Classic
from ...sets.congruence import with_scaled_rows
from ..degree import degree_of
from ..problem import Lagrangian
from ..quadratic import recognise
from . import kinks as _kinks
from .feasibility import with_search
from .packed import Packed
from .split import Split


def lift(
    problem: Lagrangian, start: Point, kinks: str, multipliers: PyTree = None
) -> tuple[Lagrangian, Point]:
    """Apply every rewriting that the problem needs. Kinks come last: constraints may hold some."""
    return _kinks.lift(*Split.lift(problem, start, multipliers), kinks)


def make_lifted_task(
    problem: Lagrangian,
    start: Point,
    kinks: str,
    solver: AbstractSolver,
    tol: ArrayLike | None,
    max_steps: ArrayLike,
    multipliers: PyTree = None,
) -> tuple[Task, Point]:
    """The task of solving the rewritten problem, and its start."""
    if kinks == "auto" and isinstance(solver, Classic):
        kinks = "keep"  # Its perturbations, which may be the user's own, are for the user's L.
    problem, start = lift(problem, start, kinks, multipliers)
    if isinstance(solver, Adaptive):
        problem, start = Packed.lift(problem, start)
        X, Y = with_scaled_rows((problem.X, problem.Y))
        problem = dataclasses.replace(problem, X=X, Y=Y)
    if problem.symmetric:
        degree = degree_of(problem.function, start)
        problem = problem.curved_only(degree.x > 1, degree.y > 1)
        problem = problem if isinstance(solver, Classic) else recognise(problem, degree)
    solver = with_search(problem, solver)
    return make_task(problem, solver, tol, max_steps, tree.dtype(start)), start

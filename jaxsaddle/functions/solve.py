"""Solving for the saddle point of a function."""

import dataclasses
from collections.abc import Callable

from jaxtyping import ArrayLike, PyTree

from ..adjoint import AbstractAdjoint
from ..adjoint.dispatch import run_task
from ..core.run import Run
from ..core.solution import Solution, warn_on_failure
from ..core.solver import AbstractSolver
from ..method.adaptive import Adaptive
from .inputs import pose
from .rewrite import make_lifted_task

_ADAPTIVE = Adaptive()


def solve(
    L: Callable,
    x0: PyTree,
    y0: PyTree,
    X: PyTree = None,
    Y: PyTree = None,
    args: PyTree = (),
    solver: AbstractSolver = _ADAPTIVE,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
    *,
    kinks: str = "auto",
    multipliers: PyTree = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    adjoint: AbstractAdjoint | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Find (x, y) in X × Y with L(x, ·) ≤ L(x, y) ≤ L(·, y).

    Args:
        L: `L(x, y, *args)` returns a scalar. It is convex in x and concave in y.
        x0, y0: the start, any pytrees of real or complex arrays. It need not lie in the sets or in
            the domain of L. A list of numbers is one array, and of an Equinox module the floating
            arrays are solved for. `y0` may be `None`, for a plain minimisation.
        X, Y: `None` for everything, a set, a term, an intersection, or a pytree prefix of them.
        args: further arguments of L; anything but a tuple is one. Arrays and floats are traced, so
            new values of the same shapes do not compile again. Anything else is static.
        solver: `Adaptive()`, or `Classic(...)` for the published method.
        tol: the relative residual to reach; by default 1e-8 in float64 and 1e-5 in float32.
        max_steps: the most steps to take.
        kinks: "auto" rewrites `abs`, `max`, norms and their like, and keeps to the start's side
            of a pole; "keep" takes L as it stands.
        multipliers: those of an earlier solution with the same constraints, to start from.
        has_aux: L returns `(value, aux)`, and the solution keeps `aux` at the answer.
        history: record the course of the solve in `Solution.history`.
        progress: show a progress bar. Outside `jit`, Ctrl-C then returns the best point so far.
        adjoint: how to differentiate; by default `ImplicitAdjoint()`.
        time_limit: seconds, compiling included, after which to return. Not under `jit`.

    Returns:
        A `Solution`. A failure is its status, with a `ConvergenceWarning` outside `jit`.

    >>> import jaxsaddle as js
    >>> sol = js.solve(lambda x, y: x**2 + y * (1 - x), 0.0, 0.0, Y=js.sets.NonNegative())
    >>> print(sol.status, round(float(sol.x), 3), round(float(sol.y), 3))
    converged 1.0 2.0
    """
    problem, start = pose(L, x0, y0, X, Y, args, has_aux)
    task, start = make_lifted_task(problem, start, kinks, solver, tol, max_steps, multipliers)
    solution = run_task(
        task, start, adjoint=adjoint, history=history, progress=progress, time_limit=time_limit
    )
    warn_on_failure(solution)
    return solution


def init(
    L: Callable,
    x0: PyTree,
    y0: PyTree,
    X: PyTree = None,
    Y: PyTree = None,
    args: PyTree = (),
    solver: AbstractSolver = _ADAPTIVE,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
    *,
    kinks: str = "auto",
    multipliers: PyTree = None,
    has_aux: bool = False,
    history: bool = False,
) -> Run:
    """Set up the solve that `solve` would run, to be continued with `step`.

    Args:
        L, x0, y0, X, Y, args, solver, tol, max_steps, kinks, multipliers, has_aux, history: as for
            `solve`.

    >>> run = js.init(lambda x, y: (x - 1) * y, 0.0, 0.0)
    >>> print(run.solution.status, run.solution.steps)
    running 0
    """
    problem, start = pose(L, x0, y0, X, Y, args, has_aux)
    problem = dataclasses.replace(problem, storable=True)
    task, start = make_lifted_task(problem, start, kinks, solver, tol, max_steps, multipliers)
    return Run.begin(task, start, history)

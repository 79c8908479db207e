"""Pictures of a solve, drawn with matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..core.history import History
from ..core.solution import Solution

_LABELS = {
    "residual": "residual",
    "gap": "gap E",
    "step_size": "step size τ",
    "restarts": "restarts",
}


def plot(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    kind: str = "residual",
    ax: Any = None,
) -> Any:
    """Draw solves that were run with `history=True`, and return the matplotlib axes.

    Args:
        solutions: one solution, a batch from `vmap`, a list, or a dict from label to solution.
        kind: "residual", "gap", "step_size" or "restarts" against the steps, or "path" for the
            iterates of a problem with two variables in all.
        ax: the axes to draw on; by default those of a new figure.

    >>> sol = js.solve(lambda x, y: (x - 1) * y, 0.0, 0.0, history=True)
    >>> js.plot({"xy": sol}, "residual").get_yscale()
    'log'
    """
    if kind != "path" and kind not in _LABELS:
        raise ValueError(f"`kind` must be one of {[*_LABELS, 'path']}, not {kind!r}")
    labelled = _labelled(solutions)
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("`plot` needs matplotlib: install the `plot` extra") from error
        ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")[1]
    for label, solution, history in labelled:
        if kind == "path":
            _draw_path(ax, label, solution, history)
        else:
            _draw_course(ax, label, solution, history, kind)
    ax.grid(alpha=0.25)
    if any(label for label, *_ in labelled):
        ax.legend(frameon=False)
    return ax


def _labelled(solutions: Any) -> list[tuple[str | None, Solution, History]]:
    if isinstance(solutions, Solution) and np.ndim(solutions.code):
        members = range(len(solutions.code))
        solutions = [jax.tree.map(lambda v, i=i: v[i], solutions) for i in members]
    if isinstance(solutions, Solution):
        solutions = {None: solutions}
    elif isinstance(solutions, Sequence):
        solutions = {str(i): solution for i, solution in enumerate(solutions)}
    if not isinstance(solutions, Mapping) or not all(
        isinstance(solution, Solution) for solution in solutions.values()
    ):
        raise TypeError("`solutions` must be a Solution, or a list or dict of them")
    if any(solution.history is None for solution in solutions.values()):
        raise ValueError("there is no history to draw: solve with `history=True`")
    return [(label, s, s.history.trimmed()) for label, s in solutions.items()]


def _draw_course(
    ax: Any, label: str | None, solution: Solution, history: History, kind: str
) -> None:
    steps, values = np.asarray(history.steps), np.asarray(getattr(history, kind), float)
    if kind == "residual":
        # It is measured before each block of steps, and once more at the end.
        fresh = np.diff(values, prepend=np.nan) != 0
        steps = np.append(steps[fresh] - 1, solution.steps)
        values = np.append(values[fresh], solution.residual)
    if kind != "restarts":
        values = np.where(values > 0, values, np.nan)
        ax.set_yscale("log")
    ax.plot(steps, values, label=label)
    ax.set(xlabel="steps", ylabel=_LABELS[kind])


def _draw_path(ax: Any, label: str | None, solution: Solution, history: History) -> None:
    ends = [np.ravel(v) for v in jax.tree.leaves((solution.x, solution.y)) if hasattr(v, "dtype")]
    if history.path is None or sum(map(len, ends)) != 2:
        raise ValueError("a path can be drawn only if x and y have two entries in all")
    columns = [
        v.reshape(len(v), np.prod(v.shape[1:], dtype=int)) for v in jax.tree.leaves(history.path)
    ]
    path = np.vstack([np.hstack(columns), np.concatenate(ends)])
    (line,) = ax.plot(*path.T, ".-", markersize=4, linewidth=1, label=label)
    ax.plot(*path[0], "o", color=line.get_color(), fillstyle="none")
    ax.plot(*path[-1], "*", color=line.get_color(), markersize=11)
    in_x = sum(np.size(v) for v in jax.tree.leaves(solution.x) if hasattr(v, "dtype"))
    names = {0: ("y₁", "y₂"), 1: ("x", "y"), 2: ("x₁", "x₂")}[in_x]
    ax.set(xlabel=names[0], ylabel=names[1])

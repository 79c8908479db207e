"""The result of a solve."""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .history import History
from .status import KINKS, ConvergenceWarning, Status

_KINKS_MAY_CAUSE = Status.stalled, Status.max_steps, Status.nonconvex, Status.time_limit


class Solution(eqx.Module):
    """A pytree that holds the point found and how the solve went.

    Attributes:
        x, y: the point, structured like the start. After a failure, the best one seen.
        value: L(x, y), with any nonsmooth terms of X and Y.
        code: the status as an integer array.
        residual: the relative error that is compared with `tol`.
        steps: the steps taken.
        evaluations: for a function, every gradient call, whole or partial, with a Hessian
            product as two; for a program, every matrix pass.
        aux: what L returned beside its value at (x, y), with `has_aux=True`.
        history: a `History`, with `history=True`.
        kinks: for each kink of L that was not rewritten, its line and the reason.

    >>> sol = js.solve(lambda x, y: (x - 1) * y, 0.0, 0.0)
    >>> print(sol.status, sol.success, round(float(sol.x), 3))
    converged True 1.0
    """

    x: PyTree
    y: PyTree
    value: Array
    code: Array
    residual: Array
    steps: Array
    evaluations: Array
    aux: PyTree
    history: History | None
    kinks: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    @property
    def status(self) -> Any:
        """A `Status`, or an array of their codes when traced or batched."""
        if isinstance(self.code, jax.core.Tracer) or np.ndim(self.code):
            return self.code
        return Status(int(self.code))

    @property
    def success(self) -> Array:
        return self.code == Status.converged.value

    @property
    def message(self) -> str:
        """What the status means and what to try next; for a batch, a line for each status."""
        if np.ndim(self.code) == 0:
            lines = [Status(int(self.code)).message]
        else:
            lines = [f"{count} {status}: {status.message}" for status, count in self._tally()]
        if self.kinks and np.isin(self.code, _KINKS_MAY_CAUSE).any():
            lines.append(KINKS.format("\n".join(f"  {kink}" for kink in self.kinks)))
        return "\n".join(lines)

    def _tally(self) -> list[tuple[Status, int]]:
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return [(Status(code), int(count)) for code, count in zip(codes, counts, strict=True)]

    def __repr__(self) -> str:
        numbers = (self.code, self.value, self.residual, self.steps, self.evaluations)
        if not all(eqx.is_array(v) and not isinstance(v, jax.core.Tracer) for v in numbers):
            return eqx.tree_pformat(self)
        if np.ndim(self.code):
            title = ", ".join(f"{count} {status}" for status, count in self._tally())
        else:
            title = str(self.status)
        rows = {
            "value": _span(self.value, ".10g"),
            "residual": _span(self.residual, ".1e"),
            "steps": f"{_span(self.steps, ',')} ({_span(self.evaluations, ',')} evaluations)",
            "x": _brief(self.x),
            "y": _brief(self.y),
        }
        lines = [f"Solution: {title}", *(f"  {name:9}{text}" for name, text in rows.items())]
        return "\n".join(lines if np.all(self.success) else [*lines, self.message])


def _span(values: Array, form: str) -> str:
    """One number, or the range of a batch."""
    low, high = np.asarray(values).min(), np.asarray(values).max()
    return f"{low:{form}} to {high:{form}}" if np.ndim(values) else f"{low:{form}}"


def _brief(point: PyTree) -> str:
    if eqx.is_array(point) and point.size <= 6:
        return " ".join(np.array2string(np.asarray(point), precision=6).split())
    text = " ".join(eqx.tree_pformat(point).split())
    return text if len(text) <= 68 else text[:67] + "…"


def warn_on_failure(solution: Solution, stacklevel: int = 3) -> None:
    """Warn when the status is known, that is outside `jit` and `vmap`, and is a failure."""
    status = solution.status
    if isinstance(status, Status) and status != Status.converged:
        warnings.warn(f"{status}: {solution.message}", ConvergenceWarning, stacklevel=stacklevel)

"""The result of solving a program."""

from jaxtyping import Array

from ..core.solution import Solution
from ..core.status import Status
from .shapes import Dual, Primal


class ProgramSolution(Solution):
    """A `Solution` with what else a program offers. `value` is the objective at `x`.

    Attributes:
        y: the derivative of the optimum by each row's active side. Also called `duals`.
        reduced_costs: c + Qx − Aᵀy, the derivative of the optimum by each variable's active bound.
        primal_ray: if the status is `unbounded`, a direction d such that x + t·d is feasible for
            all t ≥ 0 and the objective improves without limit. Otherwise zero.
        dual_ray: if the status is `infeasible`, multipliers r such that no x within its bounds
            has rᵀAx ≥ Σ rᵢ·(row_lowerᵢ if rᵢ > 0, else row_upperᵢ), as every x that met the rows
            would. The sense of the objective has no bearing on its sign. Otherwise zero.
            The largest entry of either ray is ±1.

    >>> lp = js.LinearProgram([3, 2], [[1, 1], [1, 3]], None, [4, 9], upper=3, maximize=True)
    >>> sol = lp.solve()
    >>> print(abs(sol.duals).round(5), abs(sol.reduced_costs).round(5))
    [2. 0.] [1. 0.]
    """

    reduced_costs: Primal
    primal_ray: Primal
    dual_ray: Dual

    @property
    def duals(self) -> Dual:
        return self.y

    @property
    def ray(self) -> Array | None:
        """`dual_ray` if infeasible, `primal_ray` if unbounded, else `None`."""
        status = self.status
        if not isinstance(status, Status):
            raise TypeError("Under jit or for a batch, use `primal_ray` and `dual_ray`")
        return {Status.infeasible: self.dual_ray, Status.unbounded: self.primal_ray}.get(status)

"""Linear and quadratic programs, as users build and solve them."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from ..adjoint import AbstractAdjoint
from ..core.run import Run
from ..core.solution import warn_on_failure
from ..core.solver import AbstractSolver
from ..linalg.sparse.matrix import Matrix
from ..linalg.sparse.sharded import shard
from ..method.adaptive import Adaptive
from ..sets import AbstractSet, Box
from . import inputs
from .convexity import require_convex
from .data import Data, sides, to_form
from .shapes import Dual, Primal, Scalar
from .solution import ProgramSolution
from .solve import Call, begin, to_end

_ADAPTIVE = Adaptive()
_NUMBERS = ("Q", "c", "A", "row_lower", "row_upper", "lower", "upper", "offset")


class AbstractProgram(eqx.Module):
    """What linear and quadratic programs share. The numbers are leaves, in the user's units."""

    Q: Matrix | None
    c: Primal
    A: Matrix
    row_lower: Dual
    row_upper: Dual
    lower: Primal
    upper: Primal
    offset: Scalar
    maximize: bool = eqx.field(static=True)
    labels: inputs.Labels = eqx.field(static=True, repr=False)

    def _fill(self, given: dict[str, Any], maximize: bool, labels: inputs.Labels) -> None:
        for name, value in inputs.checked(**given).items():
            setattr(self, name, value)
        if not isinstance(maximize, bool | np.bool_ | int):
            raise TypeError(f"`maximize` must be True or False, not {maximize!r}")
        labels.check(self.A.shape)
        self.maximize, self.labels = bool(maximize), labels
        if self.Q is not None:
            require_convex(self.Q, self.maximize)

    @property
    def name(self) -> str:
        return self.labels.name

    @property
    def row_names(self) -> tuple[str, ...] | None:
        return self.labels.rows

    @property
    def column_names(self) -> tuple[str, ...] | None:
        return self.labels.columns

    def replace(self, **numbers: Any) -> Self:
        """A program with some numbers changed, checked as the constructor would.

        The keywords are the constructor's. A sparse `A` or `Q` takes a matrix, or a vector with
        new `values`. On the same pattern nothing is laid out or compiled again.

        >>> import jaxsaddle as js
        >>> lp = js.LinearProgram([1, 2], [[1, 1]], [1], [1])
        >>> lp.replace(c=[3, 2]).solve().x.round(6).tolist()
        [0.0, 1.0]
        """
        given = {name: getattr(self, name) for name in _NUMBERS if getattr(self, name) is not None}
        if unknown := sorted(numbers.keys() - given.keys()):
            raise TypeError(f"`replace` cannot change `{unknown[0]}`, only {', '.join(given)}")
        for name in {"A", "Q"} & numbers.keys():
            numbers[name] = inputs.on_pattern(numbers[name], name, given[name])
        new = inputs.checked(**given | numbers)
        self.labels.check(new["A"].shape)
        if "Q" in numbers:
            require_convex(new["Q"], self.maximize)
        where = lambda program: [getattr(program, name) for name in given]
        return eqx.tree_at(where, self, [new[name] for name in given])

    def shard(self, mesh: Mesh) -> Self:
        """The same program with an equal part of A and Q on each device of `mesh`.

        Sizes need not divide. With several processes, each builds the program and makes this call.

        >>> import jax, jaxsaddle as js
        >>> mesh = jax.make_mesh((jax.device_count(),), ("devices",))
        >>> js.LinearProgram([1, 2], [[1, 1]], [1], [1]).shard(mesh).solve().x.round(6).tolist()
        [1.0, 0.0]
        """
        matrices = lambda program: [m for m in (program.Q, program.A) if m is not None]
        return eqx.tree_at(matrices, self, [shard(m, mesh) for m in matrices(self)])

    def _data(self) -> Data:
        """The numbers without the names, which must not cause a compilation."""
        data = Data(*(getattr(self, name) for name in _NUMBERS), self.maximize)  # type: ignore
        inputs.require_shapes(data)
        return data

    @property
    def X(self) -> AbstractSet:
        """The bounds on x."""
        return Box(self.lower, self.upper)

    @property
    def Y(self) -> AbstractSet:
        """The signs of the multipliers, and the concave term of the rows with two sides."""
        return sides(self._data())[1]

    def lagrangian(self, x: Primal, y: Dual) -> Scalar:
        """½xᵀQx + cᵀx + offset + yᵀ(b − Ax), for `js.solve(p.lagrangian, x0, y0, p.X, p.Y)`.

        b holds the side of each row that is nearer zero. If the program maximises, the objective
        is negated, and so are the value and the multipliers that `js.solve` finds.
        """
        return to_form(self._data()).lagrangian(jnp.asarray(x), jnp.asarray(y))

    def solve(
        self,
        tol: ArrayLike | None = None,
        max_steps: ArrayLike = 100_000,
        solver: AbstractSolver = _ADAPTIVE,
        x0: Any = None,
        y0: Any = None,
        *,
        metric: str = "auto",
        history: bool = False,
        progress: bool = False,
        adjoint: AbstractAdjoint | None = None,
        time_limit: float | None = None,
    ) -> ProgramSolution:
        """Solve the program, or prove it infeasible or unbounded.

        Args:
            tol: the relative primal residual, dual residual and gap to reach; by default 1e-8 in
                float64 and 1e-5 in float32.
            max_steps: the most steps to take. A step is one product with A and one with Aᵀ.
            solver: `Adaptive()`, or `Classic(...)` for the published method.
            x0, y0: a warm start, such as the `x` and `y` of an earlier solution.
            metric: "diagonal" for a step of its own for each variable, "factored" for the
                inverse of Q + Aᵀ·ty·A, or "auto" to choose by what a factor would cost.
            history, progress, adjoint, time_limit: as for `js.solve`.

        Returns:
            A `ProgramSolution`. Float64 data is solved in float64 even if `jax_enable_x64` is off
            (outside `jit`, `vmap` and `grad`); the solution then holds NumPy arrays.
        """
        options = dict(history=history, progress=progress, adjoint=adjoint, time_limit=time_limit)
        solution = to_end(self._data(), Call(solver, tol, max_steps, x0, y0), metric, options)
        warn_on_failure(solution, stacklevel=4)  # Equinox wraps a method in one more call.
        return solution

    def init(
        self,
        tol: ArrayLike | None = None,
        max_steps: ArrayLike = 100_000,
        solver: AbstractSolver = _ADAPTIVE,
        x0: Any = None,
        y0: Any = None,
        *,
        metric: str = "auto",
        history: bool = False,
    ) -> Run:
        """Set up a solve to be continued with `js.step`, in JAX's current precision."""
        return begin(self._data(), Call(solver, tol, max_steps, x0, y0), metric, history)


class LinearProgram(AbstractProgram):
    """min (or max) cᵀx + offset subject to row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper.

    It is a pytree: build it once, then trace, batch and differentiate its numbers by `replace`.

    Args:
        c, offset: the costs, and the objective's constant.
        A: a dense, SciPy sparse or JAX sparse matrix; `None` means no rows.
        row_lower, row_upper, lower, upper: a vector, or one scalar for all. `None`, ±inf and
            magnitudes from 1e20 mean no bound. `lower` is zero unless given.
        maximize: whether to maximise.
        row_names, column_names, name: labels.

    >>> import jaxsaddle as js
    >>> lp = js.LinearProgram([3, 2], [[1, 1], [1, 3]], None, [4, 6], upper=3, maximize=True)
    >>> sol = lp.solve()
    >>> print(sol.status, sol.value.round(6), sol.x.round(6))
    converged 11.0 [3. 1.]
    """

    def __init__(
        self,
        c: Any,
        A: Any = None,
        row_lower: Any = None,
        row_upper: Any = None,
        lower: Any = 0.0,
        upper: Any = np.inf,
        offset: Any = 0.0,
        maximize: bool = False,
        *,
        row_names: Any = None,
        column_names: Any = None,
        name: str = "",
    ):
        given = zip(_NUMBERS[1:], (c, A, row_lower, row_upper, lower, upper, offset), strict=True)
        self._fill(dict(given), maximize, inputs.Labels(name, row_names, column_names))


class QuadraticProgram(AbstractProgram):
    """A `LinearProgram` with ½xᵀQx added to the objective.

    Args:
        Q: dense or sparse, symmetric with both triangles given, and positive semidefinite (negative
            if the program maximises).
        c, A, row_lower, row_upper, lower, upper, offset, maximize, row_names, column_names, name:
            as for `LinearProgram`. Note that `lower` is zero unless given.

    >>> import jaxsaddle as js
    >>> qp = js.QuadraticProgram([[2, 0], [0, 2]], [0, 0], [[1, 1]], [1], [1])
    >>> qp.solve().x.round(6).tolist()
    [0.5, 0.5]
    """

    def __init__(
        self,
        Q: Any,
        c: Any,
        A: Any = None,
        row_lower: Any = None,
        row_upper: Any = None,
        lower: Any = 0.0,
        upper: Any = np.inf,
        offset: Any = 0.0,
        maximize: bool = False,
        *,
        row_names: Any = None,
        column_names: Any = None,
        name: str = "",
    ):
        if Q is None:
            raise TypeError("`Q` must be a matrix; without one, use `LinearProgram`")
        given = zip(_NUMBERS, (Q, c, A, row_lower, row_upper, lower, upper, offset), strict=True)
        self._fill(dict(given), maximize, inputs.Labels(name, row_names, column_names))

"""A program with its bounds as rows, so that x is free and can take a matrix as its step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._util import tree
from ..._util.inline import clip, where
from ...adjoint.batching import by_groups
from ...core.metric import Metric
from ...core.problem import Point, Reading, Verdict
from ...core.solution import Solution
from ...linalg.factor.augmented import AugmentedMatrix
from ...linalg.factor.normal import NormalMatrix
from ...linalg.sparse.operators import AbstractOperator
from ...method.cut import Response, Trial
from ...method.structure import Costs, Structure
from ...method.update import RecurrentUpdate
from ...sets import Box
from ..equilibration import Scales, coupling
from ..form import Form
from ..problem import AbstractFormProblem, Memory, ProgramProblem
from ..shapes import Count, Dual, Primal, Scalar
from ..sides import Sides, nearer_side
from ..solution import ProgramSolution
from ..structure import ProgramStructure
from ..tuning import Penalty, Rays
from . import penalty


def _sinkhorn(form: Form) -> Scales:
    """Units from absolute sums alone. Tiny entries sway geometric means, but add nothing to H."""

    def sweep(_: Array, units: Point) -> Point:
        totals = coupling(form, units)
        return tree.map(lambda u, t: where(t > 0, jnp.sqrt(u / t), u), units, totals)

    ones = tree.full_like(Point(form.c, form.b), 1)
    units = jax.lax.fori_loop(0, Penalty.sinkhorn_sweeps, sweep, ones)
    b = clip(0, form.b + form.Y.lower, form.b + form.Y.upper)
    primal, dual = (
        jnp.linalg.norm(v) / max(v.size, 1) ** 0.5 for v in (b * units.y, form.c * units.x)
    )
    known = (primal > 0) & (dual > 0)
    return Scales(units, where(known, primal, 1), where(known, dual, 1))


class Stacked(AbstractOperator):
    """A, and below it a diagonal matrix that picks the variables with a bound."""

    A: AbstractOperator
    bounded: Primal

    def times(self, x: Primal) -> Dual:
        return jnp.concatenate([self.A.times(x), self.bounded * x])

    def transposed_times(self, y: Dual) -> Primal:
        m = y.size - self.bounded.size
        return self.A.transposed_times(y[:m]) + self.bounded * y[m:]


class FactoredMemory(NamedTuple):
    program: Memory
    ty: Dual
    activity: Dual  # of each row, less its b, at the last restart
    held: Dual  # the same, held within the row's sides


class FactoredProblem(AbstractFormProblem):
    """L = ½xᵀQx + cᵀx + yᵀ(b − Kx) with K = [A; I], under tx = (Q + Kᵀ·ty·K)⁻¹.

    Then ξ minimises the augmented Lagrangian exactly, and α = 1 is safe for every ty. Errors,
    rays and the solution are those of `program`, at the point that `project` gives.
    """

    program: ProgramProblem
    normal: NormalMatrix | AugmentedMatrix
    solve_passes: int = eqx.field(static=True)
    factor_passes: int = eqx.field(static=True)

    @staticmethod
    def wrap(
        program: ProgramProblem, normal: NormalMatrix | AugmentedMatrix, passes: tuple[int, int]
    ) -> "FactoredProblem":
        form, fixed = program.form, jax.lax.stop_gradient(program.form)
        units, primal, dual = by_groups(lambda: _sinkhorn(fixed))
        lower, upper = (jnp.broadcast_to(v, form.c.shape) for v in (form.X.lower, form.X.upper))
        bounded, b = jnp.isfinite(lower) | jnp.isfinite(upper), nearer_side(lower, upper)
        stacked = dataclasses.replace(
            form,
            A=Stacked(form.A, bounded.astype(b.dtype)),
            b=jnp.append(form.b, b),
            X=Box(jnp.full_like(b, -jnp.inf), jnp.full_like(b, jnp.inf)),
            Y=Sides(jnp.append(form.Y.lower, lower - b), jnp.append(form.Y.upper, upper - b)),
        )
        scales = Scales(Point(units.x, jnp.append(units.y, 1 / units.x)), primal, dual)
        return FactoredProblem(stacked, scales, program.valid, program, normal, *passes)  # type: ignore

    def lift(self, point: Point) -> Point:
        """A point of `program`, with the reduced costs of the bounds that it lies on."""
        form = self.program.form
        x, y = form.X.confine(point.x), form.Y.confine(point.y)
        # `valid` has every batch axis of the data. To multiply a batch of matrices by one shared
        # start, XLA would copy them all.
        reduced = form.reduced_costs(*(where(self.valid, v, 0) for v in (x, y)))
        binds = x == where(reduced > 0, form.X.lower, form.X.upper)
        return Point(x, jnp.append(y, where(binds, reduced, 0)))

    def project(self, point: Point) -> Point:
        """The point of `program`: x within its bounds, and the multipliers of A's rows.

        A variable lies on a bound that answers for nearly all of its cost. A large cost would turn
        its rounding into a gap.
        """
        form = self.program.form
        y, reduced = jnp.split(point.y, [form.b.size])
        held = jnp.abs(reduced - form.c) < Penalty.held * jnp.abs(form.c)
        x = where(held, where(reduced > 0, form.X.lower, form.X.upper), point.x)
        return Point(form.X.confine(x), y)

    @property
    def _live(self) -> Array:
        return jnp.isfinite(self.Y.lower) | jnp.isfinite(self.Y.upper)

    @property
    def _first_ty(self) -> Dual:
        units, primal, dual = self.scales
        return dual / primal * units.y**2

    @property
    def structure(self) -> Structure:
        return FactoredStructure(self)

    def first_memory(self, start: Point) -> FactoredMemory:
        zero = jnp.zeros_like(start.y)
        memory = self.program.first_memory(self.project(start))
        return FactoredMemory(memory, self._first_ty, zero, zero)

    def metric(self, point: Point, motion: Point, memory: FactoredMemory) -> Metric:
        return self.metric_with(memory.ty, Penalty.free_share * memory.ty)

    def metric_with(self, ty: Dual, ridge: Dual) -> Metric:
        """A variable without bounds has no row, and takes the `ridge` in place of its ty."""
        m = self.program.form.b.size
        weight = where(self._live, ty, ridge)
        return Metric(self.normal.inverse(ty[:m], weight[m:]), ty)

    def assess(self, point: Point, memory: FactoredMemory, metric: Metric | None = None) -> Reading:
        return self.program.assess(self.project(point), memory.program)

    def examine(
        self,
        point: Point,
        reading: Reading,
        anchor: Point,
        memory: FactoredMemory,
        steps: Count,
        tol: Scalar,
    ) -> Verdict:
        """Let the program judge the point, and learn ty from the epoch that led to it."""
        reading, status, judged = self.program.examine(
            self.project(point), reading, self.project(anchor), memory.program, steps, tol
        )
        (x, y), units, ty = point, self.scales.units, memory.ty
        image = self.form.image(x)
        activity = jnp.append(image[0][: -x.size], x) - self.form.b  # Of free variables too.
        held = clip(activity - y / ty, self.Y.lower, self.Y.upper)
        norm = jnp.linalg.norm
        primal = norm(y / units.y) * norm((activity - held) * units.y)
        dual = norm(x / units.x) * norm(self.form.grad_x(y, image) * units.x)
        seen = penalty.Motions(
            dual=(y - anchor.y) / units.y,
            held=(held - memory.held) * units.y,
            activity=(activity - memory.activity) * units.y,
            terms=abs(self.form.A).times(jnp.abs(x)) * units.y,
            imbalance=primal / dual,
        )
        factor = penalty.change(ty / units.y**2, seen, self._live, steps)
        ty = where((steps == 0) | (judged.holds % Rays.longest_hold > 0), ty, ty * factor)
        # While a primal ray lacks only a feasible point, the steps are so large that the
        # objective is lost beside them.
        eps = jnp.finfo(ty.dtype).eps
        middle = self._first_ty * where(judged.seeking > 0, eps**-2, 1)
        ty = clip(ty, middle * eps, middle / eps)
        return Verdict(reading, status, FactoredMemory(judged, ty, activity, held))

    def value(self, point: Point) -> Scalar:
        return self.program.value(self.project(point))

    def present(self, solution: Solution, memory: FactoredMemory) -> ProgramSolution:
        x, y = self.project(Point(solution.x, solution.y))
        history = solution.history
        if history is not None and history.path is not None:
            path = history.path[0], history.path[1][:, : y.size]
            history = dataclasses.replace(history, path=path)
        solution = dataclasses.replace(solution, x=x, y=y, history=history)
        return self.program.present(solution, memory.program)


class FactoredStructure(ProgramStructure):
    problem: FactoredProblem
    block, longest_epoch = 10, 40

    def __init__(self, problem: FactoredProblem):
        super().__init__(problem, problem.form, problem.scales)
        self.costs = Costs(assess=1, examine=2, metric=problem.factor_passes)
        self.update = RecurrentUpdate(self._multiplier_step)
        self.solve_passes = problem.solve_passes

    def _multiplier_step(self, perturbed: Point, ahead: Point) -> Point:
        """Under a large ty, η overshoots; y + ty·dy is the multiplier that goes with ξ."""
        eta, equation = perturbed.y, self.form.Y.lower == self.form.Y.upper
        agrees = equation | (jnp.sign(eta) == jnp.sign(ahead.y))
        return Point(perturbed.x, where(agrees, ahead.y, 0))

    def respond(self, trial: Trial, memory: FactoredMemory) -> Response:
        return super().respond(trial, memory)._replace(evaluations=1 + self.solve_passes)

    def preconditioner(self, metric: Metric, step: Point, P: Callable[[Point], Point]) -> Metric:
        """With a large ty on the rows that bind and none on the rest, the eigenvalues are ±1.

        The ridge stays well above rounding: a direction in which the answer is not unique must
        not outweigh all others.
        """
        binds = P(tree.full_like(step, 1)).y != 0
        sharp = jnp.finfo(step.y.dtype).eps ** -Penalty.sharpening
        large = jnp.maximum(metric.ty, sharp * step.y)
        ridge = step.y / sharp**2
        small = clip(metric.ty, ridge, step.y / sharp)
        return self.problem.metric_with(where(binds, large, small), ridge)

    def fuse(self, part: Callable[[], PyTree]) -> PyTree:
        return part()  # Not as one kernel: dense products are faster by XLA's libraries.

    def steer(
        self, point: Point, old: Point, new: Point, memory: FactoredMemory, reading: Reading
    ) -> tuple[Point, Point]:
        """The usual motions go unused. The search for a feasible point starts from zero."""
        return tree.where(memory.program.seeking == 1, tree.full_like(point, 0), point), old

"""A program as a problem of the shared loop."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.kernel import as_kernel
from .._util import tree
from .._util.inline import where
from ..adjoint.batching import by_groups
from ..core.metric import Metric
from ..core.problem import AbstractProblem, Point, Reading, Verdict
from ..core.solution import Solution
from ..core.status import Status
from ..method.structure import Structure
from ..sets import Box
from . import optimality, rays
from .equilibration import Scales, coupling, equilibrate
from .form import Form
from .shapes import Count, Dual, Flag, Primal, Scalar
from .sides import Sides
from .solution import ProgramSolution
from .structure import ProgramStructure, big_m
from .tuning import Stopping


class Memory(NamedTuple):
    ray: Point  # what has been proved so far; zero if nothing
    least: Scalar  # the least error that has been examined
    holds: Count  # for how many restarts in a row the drift has been promising
    seeking: Count  # for how many restarts a primal ray has lacked only a feasible point
    passes: Count  # spent on rays


class AbstractFormProblem(AbstractProblem):
    """The sets and the Lagrangian of a `Form`, under either metric."""

    form: Form
    scales: Scales
    valid: Flag

    @property  # type: ignore[misc]
    def X(self) -> Box:  # type: ignore[override]
        return self.form.X

    @property  # type: ignore[misc]
    def Y(self) -> Sides:  # type: ignore[override]
        return self.form.Y

    def lagrangian(self, x: Primal, y: Dual) -> Scalar:
        return self.form.lagrangian(x, y)

    def gradient(self, point: Point) -> Point:
        """By the matrices' own products, which are faster than the transposes of autodiff."""
        return self.form.gradient(point, self.form.image(point.x))


class ProgramProblem(AbstractFormProblem):
    """L = ½xᵀQx + cᵀx + yᵀ(b − Ax). A step takes one matrix pass."""

    @staticmethod
    def of(form: Form, valid: Flag) -> "ProgramProblem":
        fixed = jax.lax.stop_gradient(form)

        def survey() -> tuple[Scales, Flag]:
            scales = equilibrate(fixed)
            return scales, ~rays.is_indefinite(fixed, scales.units.x)

        scales, convex = by_groups(lambda: as_kernel(survey))
        return ProgramProblem(form=form, scales=scales, valid=valid & convex)  # type: ignore[call-arg]

    @property
    def structure(self) -> Structure:
        return ProgramStructure(self, self.form, self.scales)

    def first_memory(self, start: Point) -> Memory:
        zero = jnp.int32(0)
        return Memory(tree.full_like(start, 0), jnp.array(jnp.inf, start.x.dtype), zero, zero, zero)

    def metric(self, point: Point, motion: Point, memory: Memory) -> Metric:
        """tx = S/(|A|ᵀT + |Q|S) and ty = T/(|A|S), under which A has norm at most one."""

        def step(usual: Array, change: Array, constant: Array) -> Array:
            # The gradient of an empty row or column is a constant.
            return usual / where(change > 0, change, where(constant != 0, abs(constant), 1))

        weight = where(memory.seeking > 0, big_m(point.x.dtype), 1)
        constants = Point(weight * self.form.c, self.form.b)
        return Metric(*tree.map(step, motion, coupling(self.form, motion), constants))

    def assess(self, point: Point, memory: Memory, metric: Metric | None = None) -> Reading:
        image = self.form.image(point.x)
        gradient = self.form.gradient(point, image)
        errors = optimality.errors(self.form, self.scales, point, image, gradient.x)
        merit = where(memory.seeking > 0, errors.primal, errors.kkt)
        error = where(memory.seeking > 0, merit, jnp.maximum(merit, errors.objective))
        if metric is None:
            return Reading(error, merit)
        return Reading(error, optimality.fixed_point_residual(self.form, metric, point, gradient))

    def examine(
        self,
        point: Point,
        reading: Reading,
        anchor: Point,
        memory: Memory,
        steps: Count,
        tol: Scalar,
    ) -> Verdict:
        error, seeking = reading.error, memory.seeking > 0
        # In float32 an error can pass by the luck of rounding, so allow for what that may hide.
        stalled = jnp.bool_(False)
        if error.dtype != jnp.float64:
            hidden = where(seeking, 0, optimality.rounding(self.form, point))
            drowned = (error <= jnp.minimum(hidden, 0.1)) & (steps > Stopping.patience)
            stalled = (hidden > 0.9 * tol) & (tol > 0) & ((error <= tol) | drowned)
            # Exact data may lose nothing in the gap, so that estimate only narrows the test.
            lost = where(seeking, 0, optimality.gap_rounding(self.form, point.y))
            error = jnp.hypot(error + jnp.fmin(lost, tol / 3), hidden)
        stuck = (steps > 0) & (error > tol) & (error > memory.least / 2)
        found = rays.search(self.form, self.scales.units, anchor, point, stuck)
        new_ray = found.unbounded & ~seeking
        overflows = jnp.isinf(jnp.sum(self.form.c**2))
        outcomes = [
            (~self.valid | found.indefinite, Status.invalid),
            (~jnp.isfinite(error) & ((steps == 0) | overflows), Status.nonfinite),
            (~jnp.isfinite(error), Status.diverged),
            (found.infeasible, Status.infeasible),
            ((error <= tol) & seeking, Status.unbounded),
            (error <= tol, Status.converged),
            (stalled, Status.stalled),
        ]
        status = jnp.int32(Status.running)
        for holds, outcome in reversed(outcomes):
            status = where(holds, jnp.int32(outcome), status)
        memory = Memory(
            ray=Point(where(new_ray, found.ray.x, memory.ray.x), found.ray.y),
            least=jnp.minimum(memory.least, error),
            holds=where(found.promising & ~new_ray, memory.holds + 1, 0),
            seeking=memory.seeking + (seeking | new_ray),
            passes=memory.passes + found.passes,
        )
        return Verdict(reading._replace(error=error), status, memory)

    def value(self, point: Point) -> Scalar:
        return self.form.objective(point.x)

    def present(self, solution: Solution, memory: Memory) -> ProgramSolution:
        fields = {f.name: getattr(solution, f.name) for f in dataclasses.fields(Solution)}
        sign, code = self.form.sign, solution.code
        fields.update(y=sign * solution.y, value=sign * solution.value)
        fields.update(evaluations=solution.evaluations + memory.passes)
        solution = ProgramSolution(
            **fields,
            reduced_costs=sign * self.form.reduced_costs(solution.x, solution.y),
            primal_ray=where(code == Status.unbounded.value, memory.ray.x, 0),
            dual_ray=where(code == Status.infeasible.value, memory.ray.y, 0),
        )
        return self.form.A.collect(solution)

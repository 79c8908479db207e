"""A program as a problem of the shared loop."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import tree
from ..metric import Metric
from ..problem import AbstractProblem, Costs, Point, Reading, Response, Trial, Verdict
from ..sets import Box
from ..solution import Solution
from ..status import Status
from . import optimality, rays
from .equilibration import Scales, coupling, equilibrate
from .form import Form
from .kernel import as_kernel
from .sides import Sides
from .solution import ProgramSolution
from .sums import sums

Image = tuple[Array, Array | None]
# A promising drift holds the metric still, so that it can settle on a ray; but not at every
# restart, since a solution that is merely far away is reached only by a growing metric.
LONGEST_HOLD = 16
# A motion of fewer units in the last place than this is mostly rounding.
ROUNDING = 1000
# Once the error has been this small, T/S may grow to no more than this times its first value.
NEAR, RUNAWAY = 1e-3, 1e5
# But duals that move by no more than this part of their size are not running away.
CREEP = 1e-2
# The steps after which an error that is no larger than its own rounding ends the solve.
PATIENCE = 5000


class Memory(NamedTuple):
    ray: Point  # what has been proved so far; zero if nothing
    least: Array  # the least error that has been examined
    holds: Array  # for how many restarts in a row the drift has been promising
    seeking: Array  # for how many restarts a primal ray has lacked only a feasible point
    passes: Array  # spent on rays


def _overwhelming(dtype: jnp.dtype) -> float:
    """A factor on the duals beside which the objective is lost."""
    return float(jnp.finfo(dtype).eps) ** -1.5


def _guard(old: Point, new: Point, point: Point, first: Point, near: Array) -> Point:
    """Keep a newly learned motion from starving one player of steps."""
    eps = jnp.finfo(point.x.dtype).eps

    def survey(old: Array, new: Array, at: Array, unit: Array) -> tuple[Array, ...]:
        was, now, change, size = sums(old / unit, new / unit, abs(new - old) / unit, abs(at) / unit)
        still = change <= 4 * eps * was
        fall = jnp.where(now < was, now / was, 1)
        count = max(at.size, 1)
        least = jnp.maximum(ROUNDING * eps * size / count, eps**2)
        return still, fall, least, now / count, size / count

    columns, rows = map(survey, old, new, point, first)
    (x_still, x_fall, x_least, x_mean, _), (y_still, y_fall, y_least, y_mean, y_size) = (
        columns,
        rows,
    )
    # A player that stood still has learnt nothing. If it did not follow the other down, the
    # other's steps would shrink, and with them its motion, without end.
    x, y = new.x * jnp.where(x_still, y_fall, 1), new.y * jnp.where(y_still, x_fall, 1)
    # Long steps of y feed on themselves. That finds rays, but can throw away a near solution.
    most = jnp.maximum(RUNAWAY * x_mean, CREEP * y_size)
    y *= jnp.where(near & (y_mean > most), most / y_mean, 1)
    return Point(jnp.maximum(x, x_least * first.x), jnp.maximum(y, y_least * first.y))


class ProgramProblem(AbstractProblem):
    """L = ½xᵀQx + cᵀx + yᵀ(b − Ax). A step takes one matrix pass."""

    form: Form
    scales: Scales
    valid: Array

    quadratic: ClassVar[bool] = True
    block: ClassVar[int] = 24

    @staticmethod
    def of(form: Form, valid: Array) -> "ProgramProblem":
        fixed = jax.lax.stop_gradient(form)
        scales = equilibrate(fixed)
        valid &= ~rays.is_indefinite(fixed, scales.units.x)
        return ProgramProblem(form=form, scales=scales, valid=valid)  # type: ignore[call-arg]

    @property  # type: ignore[misc]
    def X(self) -> Box:  # type: ignore[override]
        return self.form.X

    @property  # type: ignore[misc]
    def Y(self) -> Sides:  # type: ignore[override]
        return self.form.Y

    @property
    def units(self) -> Point:
        return self.scales.units

    @property  # type: ignore[misc]
    def costs(self) -> Costs:
        return Costs(assess=1, examine=int(self.form.c.dtype != jnp.float64), metric=1)

    def lagrangian(self, x: Array, y: Array) -> Array:
        return self.form.lagrangian(x, y)

    def image(self, x: Array) -> Image:
        return self.form.image(x)

    def grad_x(self, x: Array, y: Array, image: Image) -> tuple[None, Array]:
        return None, self.form.objective_gradient(image[1]) - self.form.A.transposed_times(y)

    def grad_y(self, x: Array, y: Array, image: Image) -> Array:
        return self.form.b - image[0]

    def respond(self, trial: Trial, memory: Memory) -> Response:
        """B = ¼ΔᵀQΔ with Δ = ξ − x, which is enough because Q is positive semidefinite."""
        A_shift, Q_shift = trial.shift
        if Q_shift is None:
            return Response(-A_shift, 0.0, 1)
        return Response(-A_shift, tree.dot(trial.perturbed.x - trial.point.x, Q_shift) / 4, 1)

    def fuse(self, part: Callable[[], PyTree]) -> PyTree:
        return as_kernel(part)

    def first_motion(self, start: Point) -> Point:
        units, primal, dual = self.scales
        return Point(primal * units.x, dual * units.y)

    def first_memory(self, start: Point) -> Memory:
        zero = jnp.int32(0)
        return Memory(tree.full_like(start, 0), jnp.array(jnp.inf, start.x.dtype), zero, zero, zero)

    def metric(self, point: Point, motion: Point, memory: Memory) -> Metric:
        """tx = S/(|A|ᵀT + |Q|S) and ty = T/(|A|S), under which A has norm at most one."""

        def step(usual: Array, change: Array, constant: Array) -> Array:
            # The gradient of an empty row or column is a constant.
            return usual / jnp.where(change > 0, change, jnp.where(constant != 0, abs(constant), 1))

        weight = jnp.where(memory.seeking > 0, _overwhelming(point.x.dtype), 1)
        constants = Point(weight * self.form.c, self.form.b)
        return Metric(*tree.map(step, motion, coupling(self.form, motion), constants))

    def assess(self, point: Point, memory: Memory, metric: Metric | None = None) -> Reading:
        image = self.image(point.x)
        gradient = Point(self.grad_x(*point, image)[1], self.grad_y(*point, image))
        errors = optimality.errors(self.form, self.scales, point, image, gradient.x)
        error = jnp.where(memory.seeking > 0, errors.primal, errors.worst)
        if metric is None:
            return Reading(error, error)
        return Reading(error, optimality.fixed_point_residual(self.form, metric, point, gradient))

    def examine(
        self,
        point: Point,
        reading: Reading,
        anchor: Point,
        memory: Memory,
        steps: Array,
        tol: Array,
    ) -> Verdict:
        error, seeking = reading.error, memory.seeking > 0
        # In float32 an error can pass by the luck of rounding, so allow for what that may hide.
        stalled = jnp.bool_(False)
        if error.dtype != jnp.float64:
            hidden = jnp.where(seeking, 0, optimality.rounding(self.form, point))
            drowned = (error <= jnp.minimum(hidden, 0.1)) & (steps > PATIENCE)
            stalled = (hidden > 0.9 * tol) & (tol > 0) & ((error <= tol) | drowned)
            error = jnp.hypot(error, hidden)
        stuck = (steps > 0) & (error > tol) & (error > memory.least / 2)
        found = rays.search(self.form, self.scales.units, anchor, point, stuck)
        new_ray = found.unbounded & ~seeking
        outcomes = [
            (~self.valid | found.indefinite, Status.invalid),
            (~jnp.isfinite(error) & (steps == 0), Status.nonfinite),
            (~jnp.isfinite(error), Status.diverged),
            (found.infeasible, Status.infeasible),
            ((error <= tol) & seeking, Status.unbounded),
            (error <= tol, Status.converged),
            (stalled, Status.stalled),
        ]
        status = jnp.int32(Status.running)
        for holds, outcome in reversed(outcomes):
            status = jnp.where(holds, jnp.int32(outcome), status)
        memory = Memory(
            ray=Point(jnp.where(new_ray, found.ray.x, memory.ray.x), found.ray.y),
            least=jnp.minimum(memory.least, error),
            holds=jnp.where(found.promising & ~new_ray, memory.holds + 1, 0),
            seeking=memory.seeking + (seeking | new_ray),
            passes=memory.passes + found.passes,
        )
        return Verdict(reading._replace(error=error), status, memory)

    def steer(self, point: Point, old: Point, new: Point, memory: Memory) -> tuple[Point, Point]:
        first = self.first_motion(point)
        new = _guard(old, new, point, first, (memory.least < NEAR) & (memory.seeking == 0))
        motion = tree.where(memory.holds % LONGEST_HOLD > 0, old, new)
        # A primal ray proves nothing without a feasible point. Start again with duals so large
        # that the objective is lost beside them: the solve then finds one, or a dual ray.
        origin = Point(self.X.confine(jnp.zeros_like(point.x)), jnp.zeros_like(point.y))
        again = origin, Point(first.x, first.y * _overwhelming(point.x.dtype))
        return tree.where(memory.seeking == 1, again, (point, motion))

    def value(self, point: Point) -> Array:
        return self.form.objective(point.x)

    def present(self, solution: Solution, memory: Memory) -> ProgramSolution:
        fields = {f.name: getattr(solution, f.name) for f in dataclasses.fields(Solution)}
        sign, code = self.form.sign, solution.code
        fields.update(y=sign * solution.y, value=sign * solution.value)
        fields.update(evaluations=solution.evaluations + memory.passes)
        solution = ProgramSolution(
            **fields,
            reduced_costs=sign * self.form.reduced_costs(solution.x, solution.y),
            primal_ray=jnp.where(code == Status.unbounded.value, memory.ray.x, 0),
            dual_ray=jnp.where(code == Status.infeasible.value, memory.ray.y, 0),
        )
        return self.form.A.collect(solution)

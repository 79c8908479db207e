"""The method of Kallio and Ruszczyński (IIASA WP-94-38, 1994), as published."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._util import tree
from .._util.checks import require
from .._util.inline import where
from ..core.metric import Metric
from ..core.problem import AbstractProblem, Point, Verdict
from ..core.solver import AbstractRefiner, AbstractSolver, Move, Report, SolverState
from ..core.status import Status
from . import leaps, scaling
from .perturbations import AbstractPerturbation, GradientStep, Players, Proximal
from .perturbations.gradient import positive
from .published_cut import published_cut, published_update
from .refiner import NewtonRefiner
from .structure import structure_of

# Magnitude scaling: S ← ½S + ½ max(|x|, 0.1·mean|x|), every 50 steps.
MIX, FLOOR, RESCALE_EVERY = 0.5, 0.1, 50
# The problem takes a close look whenever the steps have grown by this part.
EXAMINE_AFTER = 0.1
# A solve has not stalled until its steps have grown by this factor since the gap last halved.
PATIENCE = 5


class Iterate(NamedTuple):
    point: Point  # (x, y)
    perturbation: PyTree  # its state
    gap: Array  # E in the last step, with what inexact perturbed points may have lost of it
    usual_gap: Array  # its running mean


class Epoch(NamedTuple):
    anchor: Point  # the point examined last
    examined: Array  # the step at which it was
    magnitude: Point | None  # (S, T)
    record: Array  # the usual gap when it last halved
    progressed: Array  # the step at which it did


class Classic(AbstractSolver):
    """The published method. Each step is

    1. perturb: find ξ in X and η in Y;
    2. gap: E = L(x, η) − L(ξ, y);
    3. direction: d = (−∇x L(x, η), ∇y L(ξ, y)), projected on cones of feasible directions;
    4. update: (x, y) ← Π((x, y) + τd), with τ = γE/‖d‖².

    The squared distance to every saddle point falls by at least γ(2 − γ)E²/‖d‖². Only where the
    solve would end far up a flat valley does it leap down, as the default solver does.

    Args:
        perturbation: `GradientStep()`, `GapMaximization()`, `Proximal()` or your own.
        gamma: γ, between 0 and 2.
        cone: "tangent" for the sets' tangent cones, or "whole" for the whole space.
        scaling: for programs, "magnitude" takes steps in proportion to each variable's size.
        stop: "residual" is the test that the default solver uses. "gap" is the published
            E ≤ tol·|L|, which bounds no error and may pass far from the answer.

    >>> import jaxsaddle as js
    >>> solver = js.Classic(js.GradientStep(0.5))
    >>> sol = js.solve(lambda x, y: (x - 1) * (y - 2), 0.0, 0.0, solver=solver)
    >>> round(float(sol.x), 3), round(float(sol.y), 3)
    (1.0, 2.0)
    """

    perturbation: AbstractPerturbation
    gamma: Array
    scaled: Array  # a leaf, so that both forms share one compiled program
    cone: str = eqx.field(static=True)
    stop: str = eqx.field(static=True)

    monotone: ClassVar[bool] = True

    def __init__(
        self,
        perturbation: AbstractPerturbation | None = None,
        gamma: Any = 1.0,
        *,
        cone: Literal["tangent", "whole"] = "tangent",
        scaling: Literal["magnitude"] | None = None,
        stop: Literal["residual", "gap"] = "residual",
    ):
        if not isinstance(perturbation, AbstractPerturbation | None):
            raise TypeError(
                f"`perturbation` must be one such as `Proximal()`, not {perturbation!r}"
            )
        self.perturbation = GradientStep() if perturbation is None else perturbation
        self.gamma = positive(gamma, "`gamma`")
        require(lambda a: a < 2, self.gamma, message="`gamma` must be under 2")
        self.cone = _choice(cone, "cone", "tangent", "whole")
        self.scaled = np.asarray(bool(_choice(scaling, "scaling", None, "magnitude")))  # type: ignore
        self.stop = _choice(stop, "stop", "residual", "gap")

    def check(self, problem: AbstractProblem) -> None:
        if structure_of(problem).units is None:
            message = '`scaling="magnitude"` is for linear and quadratic programs'
            require(np.logical_not, self.scaled, message=message)
        self.perturbation.check(problem)

    def block(self, problem: AbstractProblem) -> int:
        structure = structure_of(problem)
        return structure.block if structure.units is None else RESCALE_EVERY

    def fuse(self, problem: AbstractProblem, steps: Callable[[], PyTree]) -> PyTree:
        return structure_of(problem).fuse(steps)

    def refiner(self, problem: AbstractProblem) -> AbstractRefiner | None:
        structure, chosen = structure_of(problem), self.perturbation
        wanted = isinstance(chosen, Proximal) and chosen.newton and structure.newton is not None
        return _Refiner(structure) if wanted else None

    def init(self, problem: AbstractProblem, start: Point) -> SolverState:
        gap = jnp.full((), jnp.inf, tree.dtype(start))
        iterate = Iterate(start, self.perturbation.init(start), gap, gap)
        structure = structure_of(problem)
        magnitude = None if structure.units is None else structure.first_motion(start)
        epoch = Epoch(start, jnp.int32(0), magnitude, gap, jnp.int32(0))
        return SolverState(iterate, _euclidean(start), problem.first_memory(start), epoch)

    def step(self, problem: AbstractProblem, state: SolverState) -> tuple[Iterate, Move]:
        point, carried, _, usual = state.iterate
        metric = _euclidean(point) if state.epoch.magnitude is None else state.metric
        players = Players.at(problem, point, metric)

        # 1. Perturb.
        perturbed, carried, calls = self.perturbation.perturb(players, carried)

        # 2 and 3. Gap and direction.
        outcome, evaluations = published_cut(
            structure_of(problem), players, Point(*perturbed), self.cone == "tangent", state.memory
        )
        cut = outcome.cut

        # 4. Update.
        tau = cut.step_size(jnp.asarray(self.gamma, cut.gap.dtype))
        tau = where(jnp.isfinite(tau), tau, 0)
        moved = tree.where(tau > 0, published_update(players, outcome, tau), point)

        gap = jnp.abs(cut.gap) + self.perturbation.shortfall(carried)
        usual = where(jnp.isfinite(usual), 0.95 * usual + 0.05 * gap, gap)
        iterate = Iterate(moved, self.perturbation.adapt(players, carried, outcome), gap, usual)
        return iterate, Move(point, cut.gap, tau, evaluations + calls)

    def review(
        self, problem: AbstractProblem, state: SolverState, steps: Array, tol: Array
    ) -> tuple[SolverState, Report]:
        iterate, metric, memory, (anchor, examined, magnitude, record, progressed) = state
        structure = structure_of(problem)
        point, costs = iterate.point, structure.costs
        reading = problem.assess(point, memory)
        waited = steps - examined >= EXAMINE_AFTER * steps.astype(tol.dtype)
        due = waited | ~(reading.error > tol)
        reading, status, memory = jax.lax.cond(
            due,
            lambda: problem.examine(point, reading, anchor, memory, steps, tol),
            lambda: Verdict(reading, jnp.int32(Status.running), memory),
        )
        anchor, examined = tree.where(due, (point, steps), (anchor, examined))
        evaluations = costs.assess + due.astype(jnp.int32) * costs.examine
        evaluations += where(steps == 0, jnp.int32(costs.first), 0)

        if magnitude is not None:
            magnitude = _blend(magnitude, point, structure.first_motion(point), steps)
            metric = tree.where(self.scaled, problem.metric(point, magnitude, memory), metric)
            evaluations += costs.metric

        halved = iterate.usual_gap < record / 2
        record, progressed = tree.where(halved, (iterate.usual_gap, steps), (record, progressed))
        status = self._overrule(problem, iterate, status, steps // PATIENCE < progressed, tol)
        epoch = Epoch(anchor, examined, magnitude, record, progressed)
        report = Report(point, reading.error, status, 0, evaluations)
        if structure.curved and self.stop == "residual":
            leap, report = leaps.look(structure, report, None, memory, steps, tol)
            iterate, memory = iterate._replace(point=leap.point), leap.memory
            epoch = epoch._replace(anchor=tree.where(leap.found, leap.point, anchor))
        return SolverState(iterate, metric, memory, epoch), report

    def _overrule(
        self, problem: AbstractProblem, iterate: Iterate, status: Array, falling: Array, tol: Array
    ) -> Array:
        """Amend the problem's verdict by what the gap shows."""
        stalled = status == Status.stalled.value
        # On kinks the point still nears the answer although the residual does not fall.
        status = where(stalled & falling, jnp.int32(Status.running), status)
        status = where(stalled & jnp.isnan(iterate.gap), jnp.int32(Status.nonfinite), status)
        if self.stop == "residual":
            return status
        passed = iterate.gap <= tol * jnp.abs(problem.value(iterate.point))
        passed &= status == Status.running.value
        return where(passed, jnp.int32(Status.converged), status)


class _Refiner(NewtonRefiner):
    def refine(self, state: SolverState, steps: Array, tol: Array) -> tuple[SolverState, Array]:
        """Theorem 1 does not cover a leap, so only one to a point that passes is made."""
        iterate, problem = state.iterate, self.newton.problem
        found, reading, evaluations = self.search(iterate.point, state, steps, tol)
        verdict = problem.examine(found, reading, found, state.memory, steps, tol)
        point = tree.where(verdict.status == Status.converged.value, found, iterate.point)
        # The next review then looks closely, whatever its first reading.
        epoch = state.epoch._replace(examined=jnp.zeros_like(steps))
        evaluations += structure_of(problem).costs.examine
        return state._replace(iterate=iterate._replace(point=point), epoch=epoch), evaluations


def _euclidean(like: Point) -> Metric:
    return Metric(*tree.full_like(like, 1))


def _blend(magnitude: Point, point: Point, units: Point, steps: Array) -> Point:
    old, seen = tree.div(magnitude, units), tree.div(point, units)
    new = Point(*(scaling.blend(a, b, MIX, FLOOR) for a, b in zip(old, seen, strict=True)))
    learning = (steps > 0) & (steps < scaling.FREEZE_AFTER * RESCALE_EVERY)
    return tree.where(learning, tree.mul(new, units), magnitude)


def _choice(value: Any, name: str, *choices: str | None) -> Any:
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value

"""The method of Kallio and Ruszczyński (IIASA WP-94-38, 1994), as published."""

from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import tree
from ..metric import Metric
from ..problem import AbstractProblem, Point, Reading
from ..sets.parameters import require
from ..status import Status
from . import scaling
from .base import AbstractSolver, Move, Report, SolverState
from .cut import update
from .perturbations import AbstractPerturbation, GradientStep, Players
from .perturbations.gradient import positive
from .published_cut import published_cut

# Magnitude scaling: S ← ½S + ½ max(|x|, 0.1·mean|x|), every 50 steps.
MIX, FLOOR, RESCALE_EVERY = 0.5, 0.1, 50
# The problem takes a close look whenever the steps have grown by this part.
EXAMINE_AFTER = 0.1


class Iterate(NamedTuple):
    point: Point  # (x, y)
    perturbation: PyTree  # its state
    gap: Array  # E in the last step, with what inexact perturbed points may have lost of it


class Epoch(NamedTuple):
    anchor: Point  # the point examined last
    examined: Array  # the step at which it was
    magnitude: Point | None  # (S, T)
    enough: Array  # the gap at which the published rule stops


class Classic(AbstractSolver):
    """The published method. Each step is

    1. perturb: find ξ in X and η in Y;
    2. gap: E = L(x, η) − L(ξ, y);
    3. direction: d = (−∇x L(x, η), ∇y L(ξ, y)), projected on cones of feasible directions;
    4. update: (x, y) ← Π((x, y) + τd), with τ = γE/‖d‖².

    The squared distance to every saddle point falls by at least γ(2 − γ)E²/‖d‖².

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
    cone: str = eqx.field(static=True)
    scaling: str | None = eqx.field(static=True)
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
        self.scaling = _choice(scaling, "scaling", None, "magnitude")
        self.stop = _choice(stop, "stop", "residual", "gap")

    def check(self, problem: AbstractProblem) -> None:
        if self.scaling and not problem.quadratic:
            raise ValueError('`scaling="magnitude"` is for linear and quadratic programs')
        self.perturbation.check(problem)

    def block(self, problem: AbstractProblem) -> int:
        return RESCALE_EVERY if problem.quadratic else problem.block

    def init(self, problem: AbstractProblem, start: Point) -> SolverState:
        zero = jnp.zeros((), tree.dtype(start))
        iterate = Iterate(start, self.perturbation.init(start), zero + jnp.inf)
        magnitude = problem.first_motion(start) if self.scaling else None
        epoch = Epoch(start, jnp.zeros((), jnp.int32), magnitude, zero)
        return SolverState(
            iterate, Metric(*tree.full_like(start, 1)), problem.first_memory(start), epoch
        )

    def step(self, problem: AbstractProblem, state: SolverState) -> tuple[Iterate, Move]:
        point, carried, _ = state.iterate
        metric = state.metric if self.scaling else Metric(*tree.full_like(point, 1))
        players = Players.at(problem, point, metric)

        # 1. Perturb.
        perturbed, carried, calls = self.perturbation.perturb(players, carried)

        # 2 and 3. Gap and direction.
        outcome, evaluations = published_cut(
            problem, players, Point(*perturbed), self.cone == "tangent", state.memory
        )
        cut = outcome.cut

        # 4. Update.
        gap = jnp.abs(cut.gap) + self.perturbation.shortfall(carried)
        tau = cut.step_size(jnp.asarray(self.gamma, cut.gap.dtype))
        tau = jnp.where(jnp.isfinite(tau) & (gap > state.epoch.enough), tau, 0)
        moved = tree.where(tau > 0, update(problem, point, tau, cut, metric), point)

        iterate = Iterate(moved, self.perturbation.adapt(players, carried, outcome), gap)
        return iterate, Move(point, cut.gap, tau, evaluations + calls)

    def review(
        self, problem: AbstractProblem, state: SolverState, steps: Array, tol: Array
    ) -> tuple[SolverState, Report]:
        (point, carried, gap), metric, memory, epoch = state
        reading = problem.assess(point, memory)
        waited = steps - epoch.examined >= EXAMINE_AFTER * steps.astype(tol.dtype)
        due = waited | ~(reading.error > tol)

        def examine() -> tuple[Reading, Array, PyTree]:
            return tuple(problem.examine(point, reading, epoch.anchor, memory, steps, tol))

        reading, status, memory = jax.lax.cond(
            due, examine, lambda: (reading, jnp.int32(Status.running), memory)
        )
        anchor, examined = tree.where(due, (point, steps), (epoch.anchor, epoch.examined))
        epoch = epoch._replace(anchor=anchor, examined=examined)
        evaluations = problem.costs.assess + due.astype(jnp.int32) * problem.costs.examine

        # On kinks the point still nears the answer although the residual does not fall.
        stalled = status == Status.stalled.value
        kinked = self.perturbation.shortfall(carried) > 0
        status = jnp.where(stalled & kinked, jnp.int32(Status.running), status)
        status = jnp.where(stalled & jnp.isnan(gap), jnp.int32(Status.nonfinite), status)
        if self.stop == "gap":
            epoch = epoch._replace(enough=tol * jnp.abs(problem.value(point)))
            passed = (gap <= epoch.enough) & (status == Status.running.value)
            status = jnp.where(passed, jnp.int32(Status.converged), status)
        if self.scaling:
            magnitude = _blend(epoch.magnitude, point, problem.first_motion(point), steps)
            metric, epoch = (
                problem.metric(point, magnitude, memory),
                epoch._replace(magnitude=magnitude),
            )
            evaluations += problem.costs.metric
        state = SolverState(state.iterate, metric, memory, epoch)
        return state, Report(point, reading.error, status, 0, evaluations)


def _blend(magnitude: Point, point: Point, units: Point, steps: Array) -> Point:
    old, seen = tree.div(magnitude, units), tree.div(point, units)
    new = Point(*(scaling.blend(a, b, MIX, FLOOR) for a, b in zip(old, seen, strict=True)))
    learning = (steps > 0) & (steps < scaling.FREEZE_AFTER * RESCALE_EVERY)
    return tree.where(learning, tree.mul(new, units), magnitude)


def _choice(value: Any, name: str, *choices: str | None) -> Any:
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value

"""The default solver: the alternating cut with averaging, restarts and a learned metric."""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util import tree
from .._util.inline import where
from ..core.metric import Metric, confine
from ..core.problem import AbstractProblem, Point, Reading, Verdict
from ..core.solver import AbstractRefiner, AbstractSolver, Move, Report, SolverState, Steps
from ..core.status import Status
from . import contraction, leaps, restart, scaling
from .cut import alternating_cut
from .refiner import NewtonRefiner
from .restart import Average, Epoch
from .structure import Structure, structure_of
from .update import Iterate

# A move of this many units is a leap that first-order steps would not have made.
FAR_AWAY = 1e4
# A metric is dear if it takes more evaluations than this for each step of an epoch.
DEAR = 7


class Adaptive(AbstractSolver):
    """The default solver. It has nothing to tune.

    Each step perturbs y and then x, and moves onto the cut that the two points give:

        η = Π(y + α·ty·∇y L(x, y))     ξ = Π(x − α·tx·∇x L(x, η))     (x, y) ← Π((x, y) + τd)

    It restarts from the better of the newest (ξ, η) and their mean, and at each restart learns
    the per-coordinate steps tx and ty from how far each coordinate moved. A slow solve of a
    function also tries proximal steps by Newton's method.

    >>> sol = js.solve(lambda x, y: (x - 1) * y, 0.0, 0.0, solver=js.Adaptive())
    >>> round(float(sol.x), 3)
    1.0
    """

    def block(self, problem: AbstractProblem) -> int:
        return structure_of(problem).block

    def fuse(self, problem: AbstractProblem, steps: Callable[[], PyTree]) -> PyTree:
        return structure_of(problem).fuse(steps)

    def take(self, problem: AbstractProblem, state: SolverState, steps: Steps) -> tuple:
        block = lambda problem, iterate: steps(self, problem, state._replace(iterate=iterate))
        structure, (iterate, metric, memory, epoch) = structure_of(problem), state
        plain = lambda: structure.take(iterate, block)
        theta = structure.theta(epoch.anchor, epoch.motion, memory)
        if theta is None:
            return plain()

        def accelerated() -> tuple:
            new, rest = structure.take(iterate._replace(theta=theta), block)
            return contraction.settle(structure, new, metric, memory), rest

        return jax.lax.cond(eqxi.unvmap_any(theta < 1), accelerated, plain)

    def refiner(self, problem: AbstractProblem) -> AbstractRefiner | None:
        structure = structure_of(problem)
        return None if structure.newton is None else _Refiner(structure)

    def init(self, problem: AbstractProblem, start: Point) -> SolverState:
        structure = structure_of(problem)
        motion, memory = structure.first_motion(start), problem.first_memory(start)
        metric = structure.blank_metric(start, motion, memory)
        image = tree.placeholder(lambda: structure.image(start.x))
        zero, count = jnp.zeros((), tree.dtype(start)), jnp.zeros((), jnp.int32)
        iterate = structure.update.begin(Iterate(start, image, start, Average.empty(start)))
        return SolverState(iterate, metric, memory, Epoch(start, count, zero, zero, motion, count))

    def step(self, problem: AbstractProblem, state: SolverState) -> tuple[Iterate, Move]:
        structure, (old, metric, memory, epoch) = structure_of(problem), state
        alpha = 1.0 if old.alpha is None else old.alpha
        oracle = structure if old.theta is None else structure.contracted(old)
        found = alternating_cut(oracle, old.point, old.image, metric, alpha, memory)
        new, tau = structure.update.move(oracle, old, found, metric, memory)
        if old.theta is not None:
            new = contraction.follow(old, new, found, tau)
        new = new._replace(average=new.average.add(new.newest, tau, epoch.anchor))
        return new, Move(old.point, found.cut.gap, tau, found.evaluations)

    def review(
        self, problem: AbstractProblem, state: SolverState, steps: Array, tol: Array
    ) -> tuple[SolverState, Report]:
        structure = structure_of(problem)
        point, reading = _candidate(problem, state)
        epoch = state.epoch
        due = restart.is_due(epoch, reading, steps, tol, structure.longest_epoch)
        examine = _examination(problem, state, point, reading, due, steps, tol)

        def begin_anew() -> tuple[SolverState, Array, Array, Array]:
            return _restart(problem, state, point, reading, examine, steps)

        def carry_on() -> tuple[SolverState, Array, Array, Array]:
            carried = state._replace(epoch=epoch._replace(last=reading.merit))
            return carried, reading.error, jnp.int32(Status.running), jnp.int32(0)

        state, error, status, spent = jax.lax.cond(due, begin_anew, carry_on)
        costs = structure.costs
        evaluations = 2 * costs.assess + costs.block + spent
        evaluations += where(steps == 0, jnp.int32(costs.first), 0)
        report = Report(point, error, status, state.epoch.number - 1, evaluations)
        if structure.curved:
            state, report = _leap(structure, state, report, epoch, steps, tol)
        # A fresh image keeps the rounding of the recurrence from adding up.
        iterate = state.iterate._replace(image=structure.image(state.iterate.point.x))
        return state._replace(iterate=iterate), report


class _Refiner(NewtonRefiner):
    def refine(self, state: SolverState, steps: Array, tol: Array) -> tuple[SolverState, Array]:
        """End the epoch with Newton's point as its newest, if that is clearly better.

        One that is about as good and far away is kept too: the answer, if any, lies out there. Any
        other is dropped, since the next metric would learn its distance as a motion.
        """
        iterate, epoch = state.iterate, state.epoch
        found, reading, evaluations = self.search(iterate.newest, state, steps, tol)
        way, least = tree.sub(found, epoch.anchor), jnp.minimum(epoch.first, epoch.last)
        far = tree.largest(tree.div(way, self.course(state.memory).units)) > FAR_AWAY
        far &= reading.merit <= 2 * least
        kept = far | (reading.merit < restart.NECESSARY * least) | (reading.error <= tol)
        average = tree.where(far, Average(way, jnp.ones_like(tol)), iterate.average)
        point, newest = (tree.where(kept, found, v) for v in (iterate.point, iterate.newest))
        iterate = iterate._replace(point=point, newest=newest, average=average)
        epoch = epoch._replace(began=where(kept, 0, epoch.began))
        return state._replace(iterate=iterate, epoch=epoch), evaluations


def _leap(
    structure: Structure, state: SolverState, report: Report, old: Epoch, steps: Array, tol: Array
) -> tuple[SolverState, Report]:
    """Go on from a better point, if there is one. A `last` merit of zero tells the next review."""
    # In a batch, a member that has ended is reviewed at its last step again and again.
    is_new = (old.began < steps) | (old.number == 0)
    slow = leaps.is_slow(steps, old.last == 0, report.error, tol)
    found, report = leaps.look(
        structure, report, state.metric, state.memory, steps, tol, slow, is_new
    )
    iterate, epoch = structure.update.restart(state.iterate, found.point), state.epoch
    leapt = iterate, found.point, jnp.zeros_like(tol)
    iterate, anchor, last = tree.where(
        found.found, leapt, (state.iterate, epoch.anchor, epoch.last)
    )
    epoch = epoch._replace(anchor=anchor, last=last)
    return SolverState(iterate, state.metric, found.memory, epoch), report


def _candidate(problem: AbstractProblem, state: SolverState) -> tuple[Point, Reading]:
    """The better of the newest (ξ, η) and the epoch's mean."""
    iterate, metric, memory, epoch = state
    mean = structure_of(problem).tidy(iterate.average.mean(epoch.anchor), memory)
    mean = Point(confine(problem.X, mean.x, metric.tx), confine(problem.Y, mean.y, metric.ty))
    point, reading = restart.better_of(problem, iterate.newest, mean, memory, metric)
    if iterate.safe is not None:
        point = tree.where(jnp.isfinite(reading.merit), point, iterate.safe)
    return point, reading


def _examination(
    problem: AbstractProblem,
    state: SolverState,
    point: Point,
    reading: Reading,
    due: Array,
    steps: Array,
    tol: Array,
) -> Callable[[], tuple[Verdict, Array]]:
    """What gives a restart its verdict on `point`, and the evaluations spent.

    A dear examination has nothing to find while the solve is well on its way. So it has a branch of
    its own, beside the restart's: the time to compile a branch grows with its depth.
    """
    structure, epoch = structure_of(problem), state.epoch
    cost = jnp.int32(structure.costs.examine)
    examine = lambda: (
        problem.examine(point, reading, epoch.anchor, state.memory, steps, tol),
        cost,
    )
    known = structure.is_known(point, epoch.anchor, state.memory, steps)
    if known is None:
        return examine
    known &= (reading.merit < restart.NECESSARY * epoch.first) & (reading.error > tol)
    unchanged = lambda: (Verdict(reading, jnp.int32(Status.running), state.memory), jnp.int32(0))
    found = jax.lax.cond(due & ~known, examine, unchanged)
    return lambda: found


def _restart(
    problem: AbstractProblem,
    state: SolverState,
    point: Point,
    reading: Reading,
    examine: Callable[[], tuple[Verdict, Array]],
    steps: Array,
) -> tuple[SolverState, Array, Array, Array]:
    """Examine `point` and begin an epoch there. Return its error, status and evaluations too."""
    structure, old, iterate = structure_of(problem), state.epoch, state.iterate
    gain, costs = reading.merit / old.first, structure.costs
    (reading, status, memory), spent = examine()
    swing = tree.sub(iterate.newest, iterate.average.mean(old.anchor))
    # If every step was dropped, the newest point may be that of a step far too long.
    swing = tree.map(lambda v: where(iterate.average.weight > 0, v, 0), swing)
    motion = scaling.learn_motion(structure.units_at(memory), old.motion, old.anchor, point, swing)
    point, motion = structure.steer(point, old.motion, motion, memory, reading)
    learn = lambda: structure.metric(point, motion, memory, reading)
    learning, paid = old.number < scaling.FREEZE_AFTER, jnp.array(True)
    if costs.metric > DEAR:
        # A metric from probes is dear, so one that has just done well is kept.
        dear = costs.metric > DEAR * (steps - old.began)
        kept = (steps > 0) & (
            (status != Status.running.value) | (dear & (gain < restart.SUFFICIENT))
        )
        paid = learning & ~kept
        metric: Metric = jax.lax.cond(paid, learn, lambda: state.metric)
    else:
        metric = tree.where(learning, learn(), state.metric)
    spent += paid.astype(jnp.int32) * costs.metric
    epoch = Epoch(point, steps, reading.merit, reading.merit + jnp.inf, motion, old.number + 1)
    iterate = structure.update.restart(iterate, point)
    if structure.accelerated:
        # An epoch that begins at the newest point keeps the lead that x has on it.
        same = tree.largest(tree.sub(point, state.iterate.newest)) == 0
        iterate = iterate._replace(point=tree.where(same, state.iterate.point, point))
    return SolverState(iterate, metric, memory, epoch), reading.error, status, spent

"""The one loop, which runs every solver on every problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.loops import while_flagged
from .._backend.sharding import automatic
from .._util import tree
from .._util.inline import where
from .history import History
from .problem import AbstractProblem, Point, nearest
from .solution import Solution
from .solver import AbstractSolver, SolverState
from .status import Status

# Errors above this say little about which of two points is nearer, so the later one is kept.
TELLING_ERROR = 0.1


class State(eqx.Module):
    """All that changes during a solve. It holds arrays alone."""

    solver: SolverState
    best: Point
    residual: Array  # of `best`
    status: Array
    steps: Array
    evaluations: Array
    history: History | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """All that stays the same during a solve. It is no module, since those are slow to build."""

    problem: AbstractProblem
    solver: AbstractSolver
    tol: Array
    max_steps: Array


@automatic
def begin(task: Task, start: Point, history: bool) -> State:
    """The state before the first review, with the start moved into the sets."""
    problem, zero = task.problem, jnp.zeros((), jnp.int32)
    start = nearest(problem, start)
    return State(
        solver=task.solver.init(problem, start),
        best=start,
        residual=jnp.full_like(task.tol, jnp.inf),
        status=jnp.int32(Status.running),
        steps=zero,
        evaluations=zero,
        history=History.empty(tuple(problem.recorded(start))) if history else None,
    )


def _repeat(count: Array, body: Callable, carry: Any) -> Any:
    # Under `vmap` one count serves all members, which spares a select over the state each step.
    return jax.lax.fori_loop(jnp.int32(0), eqxi.unvmap_max(count), body, carry)


def advance(task: Task, state: State, repeat: Callable = _repeat) -> State:
    """Review, and unless that ends the solve take a block of steps by `repeat`."""
    problem, solver = task.problem, task.solver
    reviewed, report = solver.review(problem, state.solver, state.steps, task.tol)

    out_of_steps = (report.status == Status.running.value) & (state.steps >= task.max_steps)
    status = where(out_of_steps, jnp.int32(Status.max_steps), report.status)
    worse = jnp.isnan(report.error)
    if not solver.monotone:
        worse |= state.residual < jnp.minimum(report.error, TELLING_ERROR)
    keep = worse & (status != Status.converged.value) & jnp.logical_not(report.supersedes)

    running = status == Status.running.value
    count = where(running, jnp.minimum(solver.block(problem), task.max_steps - state.steps), 0)

    def steps(solver: AbstractSolver, problem: AbstractProblem, start: SolverState) -> tuple:
        def step(index: Array, carry: tuple) -> tuple:
            iterate, (evaluations, history) = carry
            iterate, move = solver.step(problem, start._replace(iterate=iterate))
            if history is not None:
                path = None if history.path is None else tuple(problem.recorded(move.point))
                number, restarts = state.steps + index + 1, jnp.int32(report.restarts)
                entry = History(number, move.gap, report.error, move.tau, restarts, path)
                history = history.record(entry)
            return iterate, (evaluations + jnp.int32(move.evaluations), history)

        return repeat(count, step, (start.iterate, (jnp.int32(0), state.history)))

    iterate, (used, history) = solver.take(problem, reviewed, steps)
    return State(
        solver=reviewed._replace(iterate=iterate),
        best=tree.where(keep, state.best, report.point),
        residual=where(keep, state.residual, report.error),
        status=status,
        steps=state.steps + count,
        evaluations=state.evaluations + jnp.int32(report.evaluations) + running * used,
        history=tree.where(running, history, state.history),
    )


def _unfinished(state: State, until: Array | None) -> Array:
    running = state.status == Status.running.value
    return running if until is None else running & (state.steps < until)


def first_stage(
    task: Task, state: State, until: Array | None, watch: Callable | None = None
) -> tuple[State, Array]:
    """Advance as `iterate` does, but stop, and say so, once the second stage is due."""
    refiner, no = task.solver.refiner(task.problem), jnp.array(False)

    def body(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = advance(task, carry[0])
        if watch is not None:
            watch(state)
        due = no if refiner is None else refiner.is_due(state.solver, state.steps, task.tol)
        return state, due & _unfinished(state, None)

    # A batch pauses as one, so that its members stay at the same step.
    going = lambda carry: _unfinished(carry[0], until) & ~eqxi.unvmap_any(carry[1])
    return jax.lax.while_loop(going, body, (state, no))


@automatic
def second_stage(task: Task, state: State) -> State:
    refiner = task.solver.refiner(task.problem)
    assert refiner is not None
    refined, used = refiner.refine(state.solver, state.steps, task.tol)
    return dataclasses.replace(state, solver=refined, evaluations=state.evaluations + used)


@automatic
def iterate(
    task: Task, state: State, until: Array | None = None, watch: Callable | None = None
) -> State:
    """Advance until the solve ends, or pause after the block that reaches step `until`.

    `watch` is traced on the state after each block.
    """
    if task.solver.refiner(task.problem) is None:
        return first_stage(task, state, until, watch)[0]

    def both_stages(state: State) -> State:
        state, due = first_stage(task, state, until, watch)
        refine = lambda: tree.where(due, second_stage(task, state), state)
        return jax.lax.cond(eqxi.unvmap_any(due), refine, lambda: state)

    return while_flagged(lambda state: _unfinished(state, until), both_stages, state)


@automatic
def conclude(task: Task, state: State, value: Array | None = None) -> Solution:
    """The solution, in the user's terms, that `state` holds."""
    solution = Solution(
        *state.best,
        value=task.problem.value(state.best) if value is None else value,
        code=state.status,
        residual=state.residual,
        steps=state.steps,
        evaluations=state.evaluations,
        aux=None,
        history=state.history,
    )
    return task.problem.present(solution, state.solver.memory)

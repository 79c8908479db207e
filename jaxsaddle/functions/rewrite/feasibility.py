"""Finding out whether a solve failed because a player's constraints cannot all be met.

The same compiled steps go on with other `Weights`: L is dropped and the constraints become
penalties, so the answer is a point of least violation, and its multipliers are a Farkas ray.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._util import tree
from ..._util.inline import where
from ..._util.tree import constant
from ...core.problem import AbstractProblem, Point
from ...core.solver import AbstractRefiner, AbstractSolver, Move, Report, SolverState, Steps
from ...core.status import Status
from ...method.perturbations import GapMaximization
from ...sets import AbstractSet, Product
from ...sets.base import vanishing
from ...sets.bounds import bounds, slopes
from .farkas import proves_empty
from .split import Split, Weights
from .stacked import unstacked

# A solve whose error has not halved since it had taken half as many steps, this many or twice or
# four times as many, pauses until the search has taken half as many steps as itself.
FIRST_CHECK = 500
# After a failure the search may take this many steps, or as many as the solve took.
STEPS = 5000
TOL_IN_ULPS = 64


class Search(NamedTuple):
    """What `FeasibilitySearch` keeps in the place of its solver's epoch."""

    epoch: PyTree
    paused: SolverState  # that of the search while solving, and that of the solve while searching
    waited: Int[Array, ""]  # the steps that the paused one has taken
    searching: Bool[Array, ""]
    swap: Bool[Array, ""]  # at the next review, since a solver's state goes on with a review
    over: Bool[Array, ""]  # the search has ended without a proof
    check: Int[Array, ""]  # the solve's step at which to look at its progress next
    errors: Float[Array, " 2"]  # its least error so far, and that at the last check
    failure: Int[Array, ""]  # its status


class FeasibilitySearch(AbstractSolver):
    """A solver that takes turns with a search for a proof of `infeasible`, if it needs to."""

    solver: AbstractSolver
    players: tuple[str, ...] = eqx.field(static=True)  # those of "x" and "y" that have links

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.solver.monotone

    def check(self, problem: AbstractProblem) -> None:
        if isinstance(getattr(self.solver, "perturbation", None), GapMaximization):
            name = self.players[0].upper()
            raise ValueError(
                f"GapMaximization needs an exact projection and oracle, but {name} "
                "has constraints or parts that only multipliers can meet. Use another perturbation."
            )
        self.solver.check(problem)

    def block(self, problem: AbstractProblem) -> int:
        return self.solver.block(problem)

    def fuse(self, problem: AbstractProblem, steps: Callable[[], PyTree]) -> PyTree:
        return self.solver.fuse(problem, steps)

    def take(self, problem: AbstractProblem, state: SolverState, steps: Steps) -> tuple:
        return self.solver.take(_posed(problem, state.epoch), _inner(state), steps)

    def refiner(self, problem: AbstractProblem) -> AbstractRefiner | None:
        return None if self.solver.refiner(problem) is None else _Refiner(self.solver, problem)

    def init(self, problem: AbstractProblem, start: Point) -> SolverState:
        state, no = self.solver.init(problem, start), jnp.array(False)
        zero, check, running = map(jnp.int32, (0, FIRST_CHECK, Status.running))
        errors = jnp.full(2, jnp.inf, tree.dtype(start))
        search = Search(state.epoch, state, zero, no, no, no, check, errors, running)
        return state._replace(epoch=search)

    def step(self, problem: AbstractProblem, state: SolverState) -> tuple[PyTree, Move]:
        return self.solver.step(_posed(problem, state.epoch), _inner(state))

    def review(
        self, problem: AbstractProblem, state: SolverState, steps: Array, tol: Array
    ) -> tuple[SolverState, Report]:
        inner, search = _take_turns(state, steps)
        searching, taken = search.searching, steps - search.waited
        inner, report = self.solver.review(_posed(problem, search), inner, taken, _tol(search, tol))
        status, running, (least, before) = report.status, jnp.int32(Status.running), search.errors

        # The solve hands over when it fails or makes no progress.
        least = where(searching, least, jnp.fmin(least, report.error))
        fails = (status == Status.diverged.value) | (status == Status.stalled.value)
        checks = ~searching & (taken >= search.check)
        slow = checks & (least > jnp.maximum(before / 2, jnp.finfo(tol.dtype).eps ** 0.5))
        leaves = ~searching & ~search.over & (fails | (slow & (status == running) & (tol > 0)))
        failure = where(leaves, status, search.failure)

        # The search tries its point as a proof when it ends or hands back.
        allowed = where(failure == running, search.waited // 2, jnp.maximum(STEPS, search.waited))
        stops = searching & ((status != running) | (taken >= allowed))
        prove = lambda: self._prove(*constant((problem, report.point)))
        proved = jax.lax.cond(stops, prove, lambda: jnp.array(False))
        verdict = where(proved, jnp.int32(Status.infeasible), failure)

        search = search._replace(
            epoch=inner.epoch,
            swap=leaves | stops,
            over=search.over | (searching & (status != running)),
            check=where(checks, 2 * search.check, search.check),
            errors=jnp.stack([least, where(checks, least, before)]),
            failure=failure,
        )
        # An error of NaN leaves the solve's best point as the answer.
        error = where(searching, where(proved, least, jnp.nan), report.error)
        status = where(stops, verdict, where(searching | leaves, running, status))
        report = report._replace(
            error=error, status=status, supersedes=report.supersedes & ~searching
        )
        return inner._replace(epoch=search), report

    def _prove(self, problem: Any, point: Point) -> Array:
        proofs = []
        for name in self.players:
            alone = _weighted(problem, objective=0, x=name == "x", y=name == "y")
            proofs.append(proves_empty(*unstacked(alone, point), name))
        return jnp.any(jnp.stack(proofs))


class _Refiner(AbstractRefiner):
    def __init__(self, solver: AbstractSolver, problem: AbstractProblem):
        self.solver, self.problem = solver, problem

    def _call(self, method: str, state: SolverState, steps: Array, tol: Array) -> Any:
        search = state.epoch
        refiner = self.solver.refiner(_posed(self.problem, search))
        return getattr(refiner, method)(_inner(state), steps - search.waited, _tol(search, tol))

    def is_due(self, state: SolverState, steps: Array, tol: Array) -> Array:
        return self._call("is_due", state, steps, tol) & ~state.epoch.swap

    def refine(self, state: SolverState, steps: Array, tol: Array) -> tuple[SolverState, Array]:
        inner, used = self._call("refine", state, steps, tol)
        return inner._replace(epoch=state.epoch._replace(epoch=inner.epoch)), used


def with_search(problem: AbstractProblem, solver: AbstractSolver) -> AbstractSolver:
    """`solver`, inside a `FeasibilitySearch` if the problem has multipliers for its sets."""
    is_split = lambda node: isinstance(node, Split)
    split = next(filter(is_split, jax.tree.leaves(problem, is_leaf=is_split)), None)
    if split is None or not tree.size(split.units) or not isinstance(solver, AbstractSolver):
        return solver
    players = tuple(name for name, v in zip("xy", split.units, strict=True) if tree.size(v))
    return FeasibilitySearch(solver, players)


def _inner(state: SolverState) -> SolverState:
    return state._replace(epoch=state.epoch.epoch)


def _take_turns(state: SolverState, steps: Array) -> tuple[SolverState, Search]:
    """The state that goes on, and the search with the other."""
    search, both = state.epoch, (_inner(state), state.epoch.paused)
    inner, paused = jax.lax.cond(search.swap, lambda: both[::-1], lambda: both)
    waited = where(search.swap, steps - search.waited, search.waited)
    return inner, search._replace(
        paused=paused, waited=waited, searching=search.searching ^ search.swap
    )


def _tol(search: Search, tol: Array) -> Array:
    return where(search.searching, TOL_IN_ULPS * jnp.finfo(tol.dtype).eps, tol)


def _weighted(problem: Any, **weights: Any) -> Any:
    def replace(node: Any) -> Any:
        if not isinstance(node, Weights):
            return node
        return tree.map(
            lambda old, new: jnp.asarray(new, old.dtype), node, node._replace(**weights)
        )

    return jax.tree.map(replace, problem, is_leaf=lambda node: isinstance(node, Weights))


def _posed(problem: Any, search: Search) -> Any:
    """The problem itself while it is being solved, and afterwards that of least violation."""
    searching, dtype = search.searching, search.errors.dtype
    problem = _weighted(problem, objective=~searching, elastic=searching)
    factor = where(searching, vanishing(search.errors), 1).astype(dtype)

    def faded(space: AbstractSet) -> AbstractSet:
        if isinstance(space, Product):
            return Product(tuple(map(faded, space.parts)), space.structure)
        return _Faded(space, factor) if space.has_term else space

    return dataclasses.replace(problem, X=faded(problem.X), Y=faded(problem.Y))


class _Faded(AbstractSet):
    """A term times a positive factor."""

    term: AbstractSet
    factor: Array

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.term.project(v, tree.scale(self.factor, step))

    def admit(self, step: PyTree) -> PyTree:
        return self.term.admit(step)

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.term.confine(v, step)

    def value(self, v: PyTree) -> Array | float:
        return self.factor * self.term.value(v)

    def tangent(self, v: PyTree, d: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.term.tangent(v, d, tree.scale(self.factor, step))


bounds.register(_Faded, lambda space, like: bounds(space.term, like))
slopes.register(_Faded, lambda space, like: tree.scale(space.factor, slopes(space.term, like)))

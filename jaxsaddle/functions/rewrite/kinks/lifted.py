"""The rewriting itself: L with each kink replaced by a function of added variables."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Container, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ...._backend.sharding import explicit_mesh
from ...._util import tree
from ...._util.checks import known
from ....core.problem import Point
from ....core.solution import Solution
from ...function import AbstractFunction
from ...graph import Node, evaluate
from ...problem import Lagrangian
from ..base import AbstractRewriting
from . import fence, spaces, warm
from . import start as first
from .domain import bounded
from .forms import Added, inputs, is_finite, provisions, rewritten
from .interior import entered
from .plan import Plan, plan_for
from .zeros import proved_zeros

# Two evaluations of one function may differ by this many roundings of its value.
ULPS = 64


class Unkinked(AbstractRewriting):
    """L with its kinks rewritten. A player who gains variables has the point (own, added).

    `sound` says of each kink whose sign depends on data whether that sign is right in this call.
    If not, the kink stands as written and its variables are idle. If they are all `assured`, L does
    not ask. `finite` says whether the data mask no entry of an affine argument, or is `None` if
    they are traced.
    """

    function: AbstractFunction
    sound: tuple[Bool[Array, ""] | None, ...]
    calls: Int[ArrayLike, ""] | None  # of the gradient, for a warm start
    derived: tuple[Array, ...]  # the values of `plan.derived`
    plan: Plan = eqx.field(static=True, repr=False)  # As a tree, its graph is far too long.
    sides: tuple = ()  # of `plan.poles`, if they are fenced off
    assured: bool = eqx.field(static=True, default=False)
    finite: bool | None = eqx.field(static=True, default=False)
    notes: tuple[str, ...] = eqx.field(static=True, default=())  # on those known not to be sound
    bare: bool = eqx.field(static=True, default=False)  # it has no need of `provisions`
    # The structure of the user's variables, once multipliers have left them for cones.
    in_cones: tuple = eqx.field(static=True, default=())

    @classmethod
    def lift(cls, problem: Lagrangian, start: Point, *options: Any) -> tuple[Lagrangian, Point]:
        """The one option is whether to rewrite, or only to note what is kept."""
        if explicit_mesh((problem, start)) is not None:
            return _tied(problem, "xy"), start
        try:
            plan = plan_for(problem, start, *options)
        except Exception as error:  # JAX can run programs that these rules have never met.
            warnings.warn(f"L is solved as written, as reading it failed: {error!r}", stacklevel=6)
            return _tied(problem, "xy"), start
        problem = _tied(problem, plan.tied)
        given, start = start, entered(problem, plan, start)
        problem, plan, _ = bounded(problem, start, plan, lambda *posed: plan_for(*posed, *options))
        if not plan.lifts:
            if plan.guards is None and not plan.notes:
                return problem, start
            function = cls(problem.function, (), None, (), plan)
            return _fenced(*problem.rewritten(function, problem.X, problem.Y, start))
        sets, is_warm = Point(problem.X, problem.Y), warm.is_warm(given)
        prepared = first.prepare(plan, problem.function, sets, start)
        sound, terms, added, rooms, whole, derived = prepared
        X, Y = map(spaces.enlarged, sets, terms, rooms)
        start = spaces.joined(start, added)
        assured = all(known(flag) and bool(flag) for flag in jax.tree.leaves(sound))
        finite = bool(whole) if known(whole) else None
        failed = (flag is not None and known(flag) and not flag for flag in sound)
        notes = tuple(dict.fromkeys(v.objection for v in itertools.compress(plan.lifts, failed)))
        function = cls(problem.function, sound, np.int32(0), derived, plan)
        function = dataclasses.replace(function, assured=assured, finite=finite, notes=notes)
        unsure = (lift.form.player for lift in plan.lifts if not assured)
        problem = _tied(problem, {*plan.tied, *unsure})
        problem, start = _fenced(*problem.rewritten(function, X, Y, start))
        if plan.groups and (not known(is_warm) or is_warm):
            start, calls = _warmed(problem, start, is_warm)
            problem = _changed(problem, calls=calls)
        if not plan.prices:
            return problem, start
        own, added = function.split(start)
        (X, Y), start = spaces.into_cones(plan, own, added, sets, terms, rooms)
        problem = _changed(problem, in_cones=(jax.tree.structure(own),))
        return problem.rewritten(problem.function, X, Y, start)

    def split(self, point: Point) -> tuple[Point, Added]:
        """The user's variables and the added ones."""
        own, added = spaces.parted(self.plan, point)
        if self.in_cones:
            own = spaces.with_multipliers(self.plan, own, added, *self.in_cones)
        return own, added

    def nodes(
        self, point: Point, others: Mapping[Node, Callable], with_terms: bool = False
    ) -> tuple[Array, dict[Node, Any]]:
        """L without its fence, and the values of its nodes."""
        own, added = self.split(point)
        values = inputs(self.plan, self.function, own, self.derived)
        sound = (None,) * len(self.sound) if self.assured else self.sound
        finite = bool(self.finite)
        others = others if self.bare else {**provisions(self.plan, values, self.assured), **others}
        options = finite, bool(self.in_cones), with_terms
        return rewritten(self.plan, values, added, sound, *options, others), values

    def written(self, own: Point) -> Array:
        """L with its kinks. Beside zero, rounding makes the root of a quadratic form NaN."""
        if not any(v.params["zero"] for v in self.plan.provided):
            return self.function(*own)
        values = inputs(self.plan, self.function, own, self.derived)
        instead = {**(self.plan.guards or {}), **provisions(self.plan, values, self.assured)}
        return evaluate([self.plan.output], values, instead)[0]

    def is_tied(self) -> ArrayLike:
        flags = jax.tree.leaves(self.sound)
        return True if self.plan.left else ~jnp.array(flags, bool).all()

    def premise(self) -> ArrayLike:
        flags = [] if self.assured else jax.tree.leaves(self.sound)
        if self.finite is None:
            flags.append(is_finite(self.plan, self.function, self.derived))
        return jnp.stack(flags).all() if flags else True

    def granted(self) -> "Unkinked":
        return dataclasses.replace(self, assured=True, finite=self.finite is not False, bare=True)

    def __call__(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        if self.plan.guards is None:
            return self.function(x, y)
        value, values = self.nodes(Point(x, y), {})
        if not self.sides:
            return value
        return value + fence.penalty(self.plan.poles, self.sides, values).astype(value.dtype)

    def recorded(self, point: Point) -> Point:
        return self.function.recorded(self.split(point)[0])

    def discrepancy(self, point: Point, terms: Float[Array, ""]) -> Array:
        own = self.split(point)[0]
        inner = jnp.asarray(self.function.discrepancy(own, terms), terms.dtype)
        if not self.plan.lifts:
            return inner
        written, lifted = self.written(own), self.nodes(point, {}, with_terms=True)[0]
        rounding = ULPS * jnp.finfo(terms.dtype).eps * jnp.abs(lifted)
        excess = jnp.abs(written - lifted) - rounding
        return jnp.maximum(inner, jnp.where(excess <= 0, 0, jnp.minimum(excess / terms, 1)))

    def restore(self, solution: Solution) -> Solution:
        point = Point(solution.x, solution.y)
        own, value = self.split(point)[0], solution.value
        if self.plan.lifts:
            fixed, point = tree.constant((self, point))
            found, added = fixed.split(point)
            values = inputs(self.plan, fixed.function, found, fixed.derived)
            zero = proved_zeros(self.plan, values, found, added, fixed.sound, solution)
            own = tree.map(lambda v, zero: jnp.where(zero, 0, v), own, zero)
            lifted = fixed.nodes(point, {}, with_terms=True)[0]
            value += fixed.written(tree.constant(own)) - lifted
        if self.calls is not None:
            solution = dataclasses.replace(solution, evaluations=solution.evaluations + self.calls)
        solution = dataclasses.replace(solution, x=own.x, y=own.y, value=value)
        notes = self.plan.notes + self.notes
        penalty = jax.tree_util.Partial(Unkinked._penalty, self, own)
        function = self.function.fenced(penalty) if self.sides else self.function
        return dataclasses.replace(function.restore(solution), kinks=notes)

    def _penalty(self, own: Point, x: PyTree) -> Array:
        """That of the fence, if the first leaves of `own` were those of x."""
        values = inputs(self.plan, self.function, own, self.derived)
        values.update(zip(self.plan.variables.x, jax.tree.leaves(x), strict=False))
        evaluate([pole.subject for pole in self.plan.poles], values, self.plan.guards)
        return fence.penalty(self.plan.poles, self.sides, values)


def _tied(problem: Lagrangian, players: Container[str]) -> Lagrangian:
    return dataclasses.replace(problem, tied=Point("x" in players, "y" in players))


def _changed(problem: Lagrangian, **fields: Any) -> Lagrangian:
    return dataclasses.replace(problem, function=dataclasses.replace(problem.function, **fields))


@eqx.filter_jit
def _sides(problem: Lagrangian, start: Point) -> tuple:
    problem, start = tree.constant((problem, start))
    function = cast(Unkinked, problem.function)
    start = Point(problem.X.confine(start.x), problem.Y.confine(start.y))
    return fence.sides(function.plan.poles, function.nodes, start)


def _fenced(problem: Lagrangian, start: Point) -> tuple[Lagrangian, Point]:
    """A run that may be saved has no arrays for the sides, so it needs to know their values."""
    if not cast(Unkinked, problem.function).plan.poles:
        return problem, start
    sides = _sides(problem, start)
    if problem.storable:
        sides = tuple(map(fence.Constant.of, sides)) if all(map(known, sides)) else ()
    return _changed(problem, sides=sides), start


@eqx.filter_jit
def _warmed(problem: Lagrangian, start: Point, is_warm: ArrayLike) -> tuple[Point, Array]:
    problem, fixed = tree.constant((problem, start))
    function = cast(Unkinked, problem.function)
    free = []
    for player, own, added in zip("xy", *function.split(start), strict=True):
        free += [False] * len(jax.tree.leaves(own))
        for form, v in zip(Added.slots(function.plan, player), added, strict=True):
            free += [form.player != player] * len(jax.tree.leaves(v))
    mask = jax.tree.unflatten(jax.tree.structure(start), free)
    recover = lambda: warm.recover(problem, fixed, mask)
    found, calls = jax.lax.cond(is_warm, recover, lambda: (fixed, jnp.int32(0)))
    return tree.map(lambda is_free, new, old: new if is_free else old, mask, found, start), calls


def unlift(problem: Lagrangian, point: Point) -> tuple[Lagrangian, Point]:
    """The problem before its kinks were rewritten, and `point` in that problem's variables."""
    function = problem.function
    if not isinstance(function, Unkinked):
        return problem, point
    own = function.split(point)[0]
    X, Y = map(functools.partial(spaces.reduced, function.plan), "xy", (problem.X, problem.Y), own)
    return problem.rewritten(function.function, X, Y, own)

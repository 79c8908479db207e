"""Intersections and constraints, met by multipliers that the opponent plays.

A player keeps one set to project on. Each further set gets a copy of the block, and the
constraint that the two agree. With c and d for all constraints on x and on y, the new L is

    L(x, y) + ⟨p, c(x)⟩ − ⟨q, d(y)⟩,   where p joins y and q joins x.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._backend.compiler import jit
from ..._backend.sharding import automatic
from ..._util import tree
from ..._util.inline import where
from ..._util.parts import join, separate_like
from ..._util.tree import constant
from ...core.problem import Point
from ...core.solution import Solution
from ...core.status import Status
from ...sets import AbstractSet, NonNegative, as_set
from ...sets.product import product
from ..degree import degree_of
from ..function import AbstractFunction
from ..problem import Lagrangian
from ..rolling import rolled
from . import absent
from .base import AbstractRewriting
from .constrained import ByConstraint, Constraints, SplitSolution, excess
from .farkas import blame, normalised
from .links import Division
from .units import find_units


class Lifted(NamedTuple):
    """A player's variables."""

    own: PyTree
    copies: tuple
    prices: tuple  # the multipliers of the opponent's links, in their units


class Weights(NamedTuple):
    """The factors of the parts of the new L. Only the search for a feasible point changes them."""

    objective: Float[Array, ""]
    x: Float[Array, ""]  # of ⟨p, c(x)⟩
    y: Float[Array, ""]  # of ⟨q, d(y)⟩
    elastic: Float[Array, ""]  # of ½‖q‖² − ½‖p‖², which turns constraints into penalties


class Split(AbstractRewriting):
    function: AbstractFunction
    links: Point  # on x, and on y
    units: Point  # of their multipliers, which are of order one in them
    scale: Float[Array, ""]  # the usual change of L
    weights: Weights
    sets: Point
    empty: Point  # whether a merged set in X, and one in Y, holds no point
    start: Point | None  # the answer in that case
    masks: bool = eqx.field(static=True, default=False)  # whether some rows may be `absent`

    @classmethod
    def lift(cls, problem: Lagrangian, start: Point, *options: Any) -> tuple[Lagrangian, Point]:
        """The one option is the multipliers to start from, or `None`."""
        (multipliers,), divisions = options, divide(problem, start)
        if divisions.x.found or divisions.y.found:
            return cls.assemble(problem, divisions, multipliers)
        if multipliers is not None:
            raise ValueError("`multipliers` is given, but no set has constraints or parts")
        return problem, start

    @classmethod
    def assemble(
        cls, problem: Lagrangian, divisions: Point, multipliers: Any
    ) -> tuple[Lagrangian, Point]:
        if all(problem.sizes):  # The elastic term would pass for curvature of the user's.
            degree = degree_of(problem.function, Point(*(d.start for d in divisions)))
            problem = problem.curved_only(
                *(degree[k] > 1 or bool(divisions[k].links) for k in (0, 1))
            )
        start = Point(*(Lifted(d.start, tuple(d.copies), ()) for d in divisions))
        one = np.ones((), tree.dtype(start))
        split = cls(
            function=problem.function,
            links=Point(*(tuple(d.links) for d in divisions)),
            units=Point((), ()),
            scale=one,  # type: ignore[arg-type]
            weights=Weights(*(np.array(w, one.dtype) for w in (1, 1, 1, 0))),  # type: ignore[arg-type]
            sets=Point(*map(_lifted_set, divisions, start)),
            empty=Point(*(tuple(d.empty) for d in divisions)),
            start=Point(*(d.start for d in divisions)) if any(d.empty for d in divisions) else None,
        )
        if any(split.links):
            scale, units = jit(_units)(split, start)
            masks = absent.is_possible(units, problem.storable)
            split = dataclasses.replace(split, scale=scale, units=units, masks=masks)
        if multipliers is None:
            prices = tree.map(lambda unit: np.zeros(unit.shape, unit.dtype), split.units)
        else:
            prices = split._prices(multipliers)
        start = Point(start.x._replace(prices=prices.y), start.y._replace(prices=prices.x))
        sets = Point(*map(_lifted_set, divisions, start))
        return problem.rewritten(dataclasses.replace(split, sets=sets), *sets, start)

    def legible(self) -> "Split":
        return dataclasses.replace(self, function=self.function.legible())

    def fenced(self, penalty: Callable[[PyTree], Array]) -> "Split":
        return dataclasses.replace(self, function=self.function.fenced(penalty))

    def objective(self, z: Point) -> Array:
        return self.function(z.x.own, z.y.own)

    def constraints(self, z: Point) -> Point:
        return absent.masked(self.units, self._written(z)) if self.masks else self._written(z)

    def _written(self, z: Point) -> Point:
        pairs = zip(self.links, z, strict=True)
        return Point(*(tuple(link(v.own, v.copies) for link in links) for links, v in pairs))

    def __call__(self, x: Lifted, y: Lifted) -> Array:
        value = self.objective(Point(x, y))
        if not any(self.links):
            return value
        # The absolute values change nothing, but show the signs to the rules for kinks.
        units = absent.positive(self.units) if self.masks else self.units
        weights, units = tree.absolute((self.weights, units))
        values, elastic = self.constraints(Point(x, y)), weights.elastic * self.scale / 2

        def coupling(weight: Array, units: tuple, prices: tuple, values: tuple) -> Array:
            linear = weight * tree.dot(tree.mul(units, prices), values)
            return linear - tree.dot(tree.scale(elastic, prices), prices)

        value = weights.objective * value
        if self.links.x:
            value += coupling(weights.x, units.x, y.prices, values.x)
        if self.links.y:
            value -= coupling(weights.y, units.y, x.prices, values.y)
        return value

    def restore(self, solution: Solution) -> Solution:
        z, code = Point(solution.x, solution.y), solution.code
        empty = Point(*(jnp.any(jnp.array([False, *flags])) for flags in self.empty))
        if self.start is not None:
            # An empty set projects to NaN, which ended the solve at once.
            found = Point(z.x.own, z.y.own)
            x, y = _in_place_of(found, tree.where(empty.x | empty.y, self.start, found))
            z = Point(z.x._replace(own=x), z.y._replace(own=y))
        prices, values = Point(z.y.prices, z.x.prices), rolled(self._written, z)
        code = absent.checked(self.units, values, code) if self.masks else code
        blamed = blame(prices, code == Status.infeasible.value)
        multipliers, zeros = tree.mul(self.units, prices), tree.full_like(prices, 0)
        ray = Point(*map(tree.where, blamed, map(normalised, constant(multipliers)), zeros))
        empty = Point(empty.x | blamed.x, empty.y | blamed.y)
        multipliers = _in_place_of(multipliers, tree.where(empty.x | empty.y, zeros, multipliers))

        # At the answer the new L equals the old, and its derivative needs no linear solve.
        terms = self.sets.x.value(z.x) - self.sets.y.value(z.y)
        value = constant(rolled(self.objective, z) + terms)
        # The root of a form that is zero but for rounding is NaN, unless it is rewritten.
        value = where(jnp.isnan(value) & solution.success, constant(solution.value), value)
        own = dataclasses.replace(
            solution,
            x=z.x.own,
            y=z.y.own,
            value=_in_place_of(solution.value, value),
            code=where(empty.x | empty.y, jnp.int32(Status.infeasible), code),
        )
        if (history := solution.history) is not None and history.path is not None:
            own = dataclasses.replace(
                own, history=dataclasses.replace(history, path=tuple(v.own for v in history.path))
            )
        return SplitSolution(
            **vars(self.function.restore(own)),
            multipliers=self._group(join(multipliers)),
            violations=self._group(Point(*(tuple(map(excess, v)) for v in join(values)))),
            ray=self._group(join(ray)),
            empty=empty,
        )

    def _group(self, numbers: Point) -> ByConstraint:
        """Numbers for each link, as the user reads them."""
        written, parts = [], []
        for links, entries in zip(self.links, numbers, strict=True):
            pairs = list(zip(links, entries, strict=True))
            own = [entry for link, entry in pairs if link.written] or [Constraints(None, None)]
            written.append(own[0] if len(own) == 1 else Constraints(*zip(*own, strict=True)))
            parts.append(tuple(entry for link, entry in pairs if not link.written))
        return ByConstraint(written[0], written[1], Point(*parts))

    def _prices(self, multipliers: Any) -> Point:
        """The inverse of `_group`, and in the units."""
        structure: Any
        grouped: Any
        units, structure = jax.tree.flatten(absent.positive(self.units))
        order, grouped = jax.tree.flatten(self._group(structure.unflatten(range(len(units)))))
        try:
            multipliers = separate_like(multipliers, self._group(self.units))
            given = dict(zip(order, grouped.flatten_up_to(multipliers), strict=True))
            return structure.unflatten(
                jnp.broadcast_to(jnp.asarray(given[i], unit.dtype), unit.shape) / unit
                for i, unit in enumerate(units)
            )
        except (TypeError, ValueError) as error:
            message = "`multipliers` must be those of a solution with the same constraints"
            raise ValueError(message) from error


def divide(problem: Lagrangian, start: Point) -> Point:
    return Point(*map(Division, (problem.X, problem.Y), start, problem.fixed, "XY"))


def _lifted_set(division: Division, start: Lifted) -> AbstractSet:
    signs = as_set(tuple(Constraints(NonNegative(), None) for _ in start.prices), start.prices)
    prefix = jax.tree.structure(Lifted(0, (0,) * len(start.copies), 0))  # type: ignore[arg-type]
    return product((division.home, *division.copy_sets, signs), prefix, start)


@automatic
def _units(split: Split, start: Point) -> tuple[Array, Point]:
    split, start = constant((split, start))
    return find_units(split.objective, split.constraints, split.sets, start)


@jax.custom_jvp
def _in_place_of(old: PyTree, new: PyTree) -> PyTree:
    """`new`, with the derivative of `old`."""
    return new


@_in_place_of.defjvp
def _in_place_of_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return _in_place_of(*primals), tangents[0]

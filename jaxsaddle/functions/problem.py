"""A Lagrangian known only as a function."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util import tree
from ..core.metric import Metric
from ..core.problem import AbstractProblem, Point, Reading, Verdict
from ..core.solution import Solution
from ..method.structure import Costs, Structure
from ..sets import AbstractSet
from . import curvature, optimality
from .diagnosis import Watch, judge
from .function import AbstractFunction
from .optimality import Gauge


class Memory(NamedTuple):
    gauge: Gauge
    residual: Point  # the projected gradient at the point examined last
    terms: Array  # the size of the terms that L is a sum of there
    seed: Array
    watch: Watch


class Lagrangian(AbstractProblem):
    """The problem whose gradients and curvature come from autodiff."""

    function: AbstractFunction
    X: AbstractSet
    Y: AbstractSet
    fixed: PyTree  # the leaves of the user's (x, y) that are not solved for
    sizes: Point = eqx.field(static=True)  # the entries of x and of y

    def rewritten(
        self, function: AbstractFunction, X: AbstractSet, Y: AbstractSet, start: Point
    ) -> tuple["Lagrangian", Point]:
        """The problem that a rewriting makes of this one, and its start."""
        sizes = Point(*map(tree.size, start))
        return dataclasses.replace(self, function=function, X=X, Y=Y, sizes=sizes), start

    @property
    def structure(self) -> Structure:
        return FunctionStructure(self)

    @property
    def _sets(self) -> Point:
        return Point(self.X, self.Y)

    def lagrangian(self, x: PyTree, y: PyTree) -> Array:
        return self.function(x, y)

    def _value_and_gradient(self, point: Point) -> tuple[Array, Point]:
        return jax.value_and_grad(lambda z: self.function(*z))(point)

    def _defined_gradient(self, point: Point) -> Point:
        """NaN outside the domain of L, where a formula such as 1/x for log x may still work."""
        value, gradient = self._value_and_gradient(point)
        return tree.map(lambda g: jnp.where(jnp.isfinite(value), g, jnp.nan), gradient)

    def first_memory(self, start: Point) -> Memory:
        dtype, ones = tree.dtype(start), tree.full_like(start, 1)
        zero = jnp.zeros((), dtype)
        units = Gauge(ones, ones, Point(zero, zero))
        return Memory(units, ones, zero, jnp.zeros((), jnp.int32), Watch.empty(dtype))

    def metric(self, point: Point, motion: Point, memory: Memory) -> Metric:
        hessian = curvature.hessian_at(self.gradient, point)
        return curvature.learn_metric(
            hessian, self._sets, motion, memory.residual, memory.gauge.scale, memory.seed
        )

    def assess(self, point: Point, memory: Memory, metric: Metric | None = None) -> Reading:
        return optimality.residual(self._sets, point, self._defined_gradient(point), memory.gauge)[
            1
        ]

    def examine(
        self,
        point: Point,
        reading: Reading,
        anchor: Point,
        memory: Memory,
        steps: Array,
        tol: Array,
    ) -> Verdict:
        gradient = self._defined_gradient(point)
        units, nonconvex = optimality.survey(
            self._defined_gradient,
            self._sets,
            point,
            gradient,
            anchor,
            memory.gauge.ceiling,
            memory.watch.vanished,
            steps,
            tol,
        )
        residual, reading = optimality.residual(self._sets, point, gradient, units)
        terms = tree.dot(tree.add(units.scale, tree.absolute(gradient)), tree.absolute(point))
        error = jnp.maximum(reading.error, self.function.discrepancy(point, terms))
        reading = reading._replace(error=error)
        watch, status = judge(
            memory.watch, point, anchor, units.size, residual, reading, nonconvex, steps, tol
        )
        return Verdict(reading, status, Memory(units, residual, terms, steps, watch))

    def present(self, solution: Solution, memory: Memory) -> Solution:
        solution = self.function.restore(solution)
        pairs = zip((solution.x, solution.y), self.fixed, strict=True)
        x, y = (eqx.combine(v, fixed) if jax.tree.leaves(fixed) else v for v, fixed in pairs)
        return dataclasses.replace(solution, x=x, y=y)


class FunctionStructure(Structure):
    def __init__(self, problem: Lagrangian):
        super().__init__(problem)
        products = curvature.products(problem._sets, problem.sizes)
        self.costs = Costs(1, 1 + optimality.PROBES, 1 + 2 * products)

    def terms(self, memory: Memory) -> Array:
        return memory.terms

    def tidy(self, mean: Point, memory: Memory) -> Point:
        """Try zero for a block that has vanished. No relative test passes at its rounding noise."""
        pairs = zip(memory.watch.vanished, mean, strict=True)
        return Point(*(tree.where(gone, tree.full_like(v, 0), v) for gone, v in pairs))

"""A Lagrangian known only as a function."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import tree
from ..metric import Metric
from ..problem import AbstractProblem, Costs, Point, Reading, Response, Trial, Verdict
from ..sets import AbstractSet
from ..solution import Solution
from . import curvature, gauge
from .gauge import Gauge
from .tracing import Traced
from .watch import Watch, judge

# A difference of values of L is used while the gap is this many times their rounding.
CLEAR_OF_ROUNDING = 100


class Memory(NamedTuple):
    gauge: Gauge
    residual: Point  # the projected gradient at the point examined last
    terms: Array  # the size of the terms that L is a sum of there
    seed: Array
    watch: Watch


class Lagrangian(AbstractProblem):
    """The problem whose gradients and curvature come from autodiff."""

    function: Traced
    X: AbstractSet
    Y: AbstractSet
    fixed: PyTree  # the leaves of (x, y) that are not solved for
    sizes: Point = eqx.field(static=True)  # the entries of x and of y

    quadratic: ClassVar[bool] = False
    block: ClassVar[int] = 20

    @property
    def costs(self) -> Costs:
        return Costs(1, 1 + gauge.PROBES, 1 + 2 * curvature.products(self._sets, self.sizes))

    @property
    def _sets(self) -> Point:
        return Point(self.X, self.Y)

    def lagrangian(self, x: PyTree, y: PyTree) -> Array:
        return self.function(x, y)

    def _value_and_gradient(self, point: Point) -> tuple[Array, Point]:
        return jax.value_and_grad(lambda z: self.function(*z))(point)

    def gradient(self, point: Point) -> Point:
        return self._value_and_gradient(point)[1]

    def _defined_gradient(self, point: Point) -> Point:
        """NaN outside the domain of L, where a formula such as 1/x for log x may still work."""
        value, gradient = self._value_and_gradient(point)
        return tree.map(lambda g: jnp.where(jnp.isfinite(value), g, jnp.nan), gradient)

    def grad_x(self, x: PyTree, y: PyTree, image: None) -> tuple[Array, PyTree]:
        return jax.value_and_grad(self.function, 0)(x, y)

    def grad_y(self, x: PyTree, y: PyTree, image: None) -> PyTree:
        return jax.grad(self.function, 1)(x, y)

    def respond(self, trial: Trial, memory: Memory) -> Response:
        """B from values of L while they have digits to spare, else from one more gradient."""
        (_, y), (xi, _), (gx, gy) = trial.point, trial.perturbed, trial.gradient
        lower, hy = jax.value_and_grad(self.function, 1)(xi, y)
        slopes = Point(tree.scale(-1, gx), hy)
        moved = tree.sub(trial.perturbed, trial.point)
        from_values = tree.dot(slopes, moved) - (trial.upper - lower)

        def from_gradients() -> Array:
            fx, fy = self.gradient(trial.perturbed)
            return 0.5 * tree.dot(Point(tree.sub(fx, gx), tree.sub(hy, fy)), moved)

        rounding = jnp.finfo(lower.dtype).eps * (jnp.abs(lower) + memory.terms)
        # Cancellation inside L shows only as a B that is negative or far too large.
        plausible = (from_values > -0.01 * trial.scale) & (from_values < 10 * trial.scale)
        trusted = plausible & (trial.upper != lower) & (trial.scale > CLEAR_OF_ROUNDING * rounding)
        bend = jnp.maximum(jax.lax.cond(trusted, lambda: from_values, from_gradients), 0)
        bend = jnp.where(jnp.isfinite(from_values), bend, jnp.nan)
        return Response(tree.sub(hy, gy), bend, 4 - trusted.astype(jnp.int32))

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

    def tidy(self, mean: Point, memory: Memory) -> Point:
        """Try zero for a block that has vanished. No relative test passes at its rounding noise."""
        pairs = zip(memory.watch.vanished, mean, strict=True)
        return Point(*(tree.where(gone, tree.full_like(v, 0), v) for gone, v in pairs))

    def assess(self, point: Point, memory: Memory, metric: Metric | None = None) -> Reading:
        return gauge.residual(self._sets, point, self._defined_gradient(point), memory.gauge)[1]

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
        units, nonconvex = gauge.survey(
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
        residual, reading = gauge.residual(self._sets, point, gradient, units)
        watch, status = judge(
            memory.watch, point, anchor, units.size, residual, reading, nonconvex, steps, tol
        )
        terms = tree.dot(tree.add(units.scale, tree.absolute(gradient)), tree.absolute(point))
        return Verdict(reading, status, Memory(units, residual, terms, steps, watch))

    def present(self, solution: Solution, memory: Memory) -> Solution:
        x, y = eqx.combine((solution.x, solution.y), self.fixed)
        aux = self.function.with_aux(solution.x, solution.y)[1]
        return dataclasses.replace(solution, x=x, y=y, aux=aux)

"""Averaging within an epoch, and the rule that ends one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util import tree
from .._util.inline import where
from ..core.metric import Metric
from ..core.problem import AbstractProblem, Point, Reading

SUFFICIENT = 0.2
NECESSARY = 0.8
LONGEST = 0.1


class Average(NamedTuple):
    """A weighted mean, summed as offsets from the epoch's anchor so that no digits are lost."""

    offset: Point
    weight: Array

    @staticmethod
    def empty(like: Point) -> "Average":
        return Average(tree.full_like(like, 0), jnp.zeros((), tree.dtype(like)))

    def add(self, point: Point, weight: Array, anchor: Point) -> "Average":
        offset = tree.add_scaled(self.offset, weight, tree.sub(point, anchor))
        return Average(offset, self.weight + weight)

    def mean(self, anchor: Point) -> Point:
        return tree.add_scaled(anchor, 1 / where(self.weight > 0, self.weight, 1), self.offset)


class Epoch(NamedTuple):
    """A run of steps with one metric and one average."""

    anchor: Point  # where it began
    began: Array  # the step at which it began
    first: Array  # the merit then
    last: Array  # the merit at the last review
    motion: Point  # (S, T)
    number: Array  # the first epoch is number 1


def better_of(
    problem: AbstractProblem, newest: Point, mean: Point, memory: PyTree, metric: Metric
) -> tuple[Point, Reading]:
    """The candidate with the lower merit. A loop over the two compiles `assess` once."""
    # Reverse mode cannot pass such a loop, and the choice has no derivative.
    problem, memory, metric, pair = tree.constant((problem, memory, metric, (mean, newest)))
    assess = jax.jit(lambda point: problem.assess(point, memory, metric), inline=True)

    def compare(index: Array, best: tuple[Array, Reading]) -> tuple[Array, Reading]:
        is_mean, merit = index > 0, best[1].merit
        reading = assess(tree.where(is_mean, *pair))
        better = ~is_mean | (reading.merit < merit) | ~jnp.isfinite(merit)
        return tree.where(better, (is_mean, reading), best)

    blank = jnp.array(False), tree.zeros(assess.eval_shape(newest))
    take_mean, reading = jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), compare, blank)
    return tree.where(take_mean, mean, newest), reading


def is_due(epoch: Epoch, reading: Reading, steps: Array, tol: Array, longest: int | None) -> Array:
    """Restart if the merit fell enough, fell and has turned, or the epoch is long."""
    fell = (reading.merit <= SUFFICIENT * epoch.first) | (reading.error <= tol)
    turned = (reading.merit <= NECESSARY * epoch.first) & (reading.merit > epoch.last)
    long = steps - epoch.began >= LONGEST * steps.astype(tol.dtype)
    if longest is not None:
        long |= steps - epoch.began >= longest
    return fell | turned | long


def times_doubled(steps: Array, first: int) -> Array:
    """How often the steps have doubled since they were `first`; zero before that."""
    return 31 - jax.lax.clz(jnp.maximum(jax.lax.div(steps, jnp.int32(first)), 1))

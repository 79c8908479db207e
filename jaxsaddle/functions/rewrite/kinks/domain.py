"""Making the edges of the domain of L the bounds of a box.

Without them a step is dropped whole if one entry lands outside, so the worst of many entries sets
the length of all steps. A box stops each entry by itself.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...._util import tree
from ....core.problem import Point
from ....sets import AbstractSet, Box, Free, Product
from ....sets.product import product
from ...function import AbstractFunction
from ...graph import Node, evaluate
from ...problem import Lagrangian
from . import fence
from .edges import Edge
from .forms import inputs
from .plan import Plan
from .spans import Span


def _wanted(problem: Lagrangian, plan: Plan) -> tuple[Edge, ...]:
    """A player with a full matrix would lose it, and a saved run has no arrays for a box."""
    if problem.storable or not plan.edges:
        return ()
    full = dict(zip("xy", problem.structure.full, strict=True))
    return tuple(v for v in plan.edges if not (problem.symmetric and full[min(v.leaf.players)]))


def _sides(edges: tuple[Edge, ...], at: fence.Evaluate, start: Point, data: dict) -> list[Array]:
    """For each entry of a subject, the side of its level that it must keep, or 0 if it is free."""
    values, shares = (
        at(start, {})[1],
        fence.shares([v.node for v in edges if not v.pole], at, start),
    )
    poles = [edge.pole for edge in edges if edge.pole]
    fenced = dict(zip(poles, fence.sides(poles, at, start), strict=True))

    def side(edge: Edge) -> Array:
        if edge.pole:
            return fenced[edge.pole]
        u, limits = values[edge.subject], jnp.finfo(edge.subject.dtype)
        beyond = jnp.full_like(u, edge.level * (1 + limits.eps) - limits.tiny**0.5)
        ends = ~jnp.isfinite(Span(edge.subject, edge.node).apply(beyond, data))
        return jnp.where(ends & (u >= edge.level) & (jnp.abs(shares[edge.node]) > 0), 1, 0)

    return list(map(side, edges))


def _limits(edge: Edge, side: Array, values: dict[Node, Any]) -> Iterator[Array]:
    """A lower and an upper bound on the leaf. An entry that has several gets their mean."""
    subject = lambda v: jnp.broadcast_to(Span(edge.leaf, edge.subject).apply(v, values), side.shape)
    zero = jnp.zeros(edge.leaf.shape, edge.leaf.dtype)
    offset, linear = jax.linearize(subject, zero)
    slope, gather = linear(zero + 1), lambda u: jax.linear_transpose(linear, zero)(u)[0]
    for way in 1, -1:
        bounds = (way * side * slope > 0) & jnp.isfinite(offset + slope)
        inverse = jnp.where(bounds, 1 / jnp.where(bounds, slope, 1), 0)
        roots = jnp.where(bounds, edge.level - offset, 0) * inverse
        count, total = gather(inverse), gather(roots * inverse)
        yield jnp.where(count > 0.5, total / jnp.where(count > 0.5, count, 1), -way * jnp.inf)


@eqx.filter_jit
def _bounds(
    plan: Plan, edges: tuple[int, ...], function: AbstractFunction, sets: Point, start: Point
) -> list:
    """For each leaf of x and then of y its lower and upper bounds, or `None`."""
    chosen = tuple(plan.edges[k] for k in edges)
    fixed, sets, start = tree.constant((function, sets, start))
    start = Point(sets.x.confine(start.x), sets.y.confine(start.y))

    def at(point: Point, others: Mapping[Node, Callable]) -> tuple[Array, dict[Node, Any]]:
        values = inputs(plan, fixed, point)
        return evaluate([plan.output], values, {**(plan.guards or {}), **others})[0], values

    found: dict[Node, Any] = dict.fromkeys([*plan.variables.x, *plan.variables.y])
    sides = _sides(chosen, at, start, inputs(plan, fixed, start))
    for edge, side in zip(chosen, sides, strict=True):
        lower, upper = _limits(edge, side, inputs(plan, function, start))
        old = found[edge.leaf] or (-jnp.inf, jnp.inf)
        found[edge.leaf] = jnp.maximum(old[0], lower), jnp.minimum(old[1], upper)
    return list(found.values())


def _boxed(space: AbstractSet, point: PyTree, bounds: Iterator) -> AbstractSet:
    """`space` with a box for each free leaf that has bounds."""
    if isinstance(space, Product):
        parts = map(functools.partial(_boxed, bounds=bounds), space.parts, space.split(point))
        return Product(tuple(parts), space.structure)
    own = [next(bounds) for _ in jax.tree.leaves(point)]
    if not any(own):
        return space
    boxes = tuple(Box(*pair) if pair else Free() for pair in own)
    return boxes[0] if eqx.is_array(point) else product(boxes, jax.tree.structure(point), point)


def bounded(
    problem: Lagrangian, start: Point, plan: Plan, planner: Callable[[Lagrangian, Point], Plan]
) -> tuple[Lagrangian, Plan, tuple[Edge, ...]]:
    """The problem with edges as bounds in its sets, the plan for those sets, and the edges."""
    sets = Point(problem.X, problem.Y)
    if not (edges := _wanted(problem, plan)):
        return problem, plan, ()
    bounds = iter(_bounds(plan, tuple(map(plan.edges.index, edges)), problem.function, sets, start))
    X, Y = (_boxed(space, v, bounds) for space, v in zip(sets, start, strict=True))
    problem = problem.rewritten(problem.function, X, Y, start)[0]
    return problem, planner(problem, start), edges

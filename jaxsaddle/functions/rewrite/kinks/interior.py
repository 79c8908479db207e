"""Moving a start at which L or its gradient is not finite into the domain of L.

Zeros are the usual start, and they lie on the edge of `log`, of roots and of 1/u. Conjugate
gradient steps on the squared shortfall of the `margins` lead inside. Small random moves serve
where those show no way, as where eigenvalues are repeated.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...._backend.compiler import briefly
from ...._util import tree
from ...._util.checks import is_traced, known
from ...._util.inline import where
from ....core.problem import Point
from ....linalg.probes import noise, signs
from ...function import AbstractFunction
from ...graph import Node, evaluate
from ...problem import Lagrangian
from ...rolling import rolled
from ...ties import untied
from .fence import is_steep
from .forms import inputs
from .kinds import AbstractKink
from .plan import Plan

# The most rounds in all, and the most in which the margins show no way. Each of the latter makes
# the random move longer by a factor.
ROUNDS, BLIND_ROUNDS, GROWTH = 1000, 20, 4
# The margins aim above their level by this part of one or of the first shortfall. The domain may be
# too thin for that, so a round that gains less than a part of the squares divides the depth.
DEPTH, STALL, RETREAT = 0.1, 1e-3, 8
# A gradient jumps if this part of a rounding of one changes it by this part of itself.
JUMP = 0.01
# A set may hold an entry at zero. So after this many random moves a jump is accepted.
STRICT_ROUNDS = 6
# A margin is on its guard within this many roundings of its terms.
ULPS = 64


def _straight(kind: AbstractKink, u: Array) -> Array:
    fixed = jax.lax.stop_gradient(u)
    return kind.value(fixed) + tree.zero_nonfinite(u - fixed).sum()


class _Domain(eqx.Module):
    function: AbstractFunction
    sets: Point
    plan: Plan = eqx.field(static=True)

    def confine(self, z: Point) -> Point:
        return Point(self.sets.x.confine(z.x), self.sets.y.confine(z.y))

    def nodes(self, z: Point, others: Mapping[Node, Callable]) -> tuple[Array, dict[Node, Any]]:
        """L, with constant slopes for the kinks that will be rewritten."""
        plan, values = self.plan, inputs(self.plan, self.function, z)
        instead = dict(plan.guards or {})
        instead.update({v.node: functools.partial(_straight, v.form.kind) for v in plan.lifts})
        return evaluate([plan.output], values, {**instead, **others})[0], values

    def value(self, z: Point) -> Float[Array, ""]:
        return self.function(*z) if self.plan.guards is None else self.nodes(z, {})[0]

    def _changes(self, z: Point, sizes: Point) -> list[tuple[Array, Array]]:
        """The margins, and how much they change in a random move of these sizes."""
        way = tree.mul(sizes, signs(z, jnp.int32(0)))
        margins, changes = jax.jvp(lambda z: rolled(self.margins, z), (z,), (way,))
        return list(zip(margins, tree.absolute(changes), strict=True))

    def guarded(self, z: Point) -> list[Array | None]:
        """For each margin of a guard, its entries that hide a steep edge and that can move."""
        margins = self.plan.hazards.margins
        if not any(v.guard for v in margins):
            return [None] * len(margins)
        pairs = zip(margins, self._changes(z, tree.full_like(z, 1)), strict=True)
        return [v.guard and is_steep(v.guard, self.nodes, z) & (d > 0) for v, (_, d) in pairs]

    def _is_clear(self, z: Point, guarded: list[Array | None]) -> ArrayLike:
        if all(on is None for on in guarded):
            return True
        rounding = ULPS * jnp.finfo(tree.dtype(z)).eps
        pairs = zip(guarded, self._changes(z, z), strict=True)
        clear = [jnp.all(~on | (u > rounding * d)) for on, (u, d) in pairs if on is not None]
        return jnp.stack(clear).all()

    def holds(self, z: Point, guarded: list, strictly: ArrayLike = True) -> Bool[Array, ""]:
        """Whether L and its gradient are finite, and `strictly` also that no guard hides an edge.

        If the guard is not known, the gradient still jumps over the tiniest move off a zero.
        """
        at, dtype = jax.value_and_grad(lambda z: rolled(self.value, z)), tree.dtype(z)
        tiny = JUMP * float(jnp.finfo(dtype).eps)
        zeros = self.movable(tree.map(lambda v: (v == 0).astype(dtype), z))
        points = [z, tree.add_scaled(z, tiny, zeros), untied(self.sets, z)]
        points = points[: 2 + bool(self.plan.tied)]
        values, gradients = jax.lax.map(at, tree.map(lambda *v: jnp.stack(v), *points))
        excess = lambda g: jnp.maximum(jnp.abs(g[1] - g[0]) - JUMP * jnp.abs(g[0]), 0)
        jumps = tree.largest(tree.map(excess, gradients)) > tiny**0.5
        jumps |= ~jnp.asarray(self._is_clear(z, guarded))
        is_finite = tree.all_finite(tree.map(lambda v: v[::2], (values, gradients)))
        return is_finite & ~(jumps & strictly)

    def margins(self, z: Point) -> list[Array]:
        margins, values = self.plan.hazards.margins, inputs(self.plan, self.function, z)
        subjects = evaluate([v.subject for v in margins], values, self.plan.guards)
        return [
            (jnp.linalg.eigvalsh(u) if v.matrix else u - v.level).astype(tree.dtype(z))
            for v, u in zip(margins, subjects, strict=True)
        ]

    def movable(self, way: Point) -> Point:
        """`way`, with zeros for the variables that have no part in any hazard."""
        leaves, structure = jax.tree.flatten(way)
        pairs = zip([*self.plan.variables.x, *self.plan.variables.y], leaves, strict=True)
        kept = [v * (node in self.plan.hazards.leaves) for node, v in pairs]
        return jax.tree.unflatten(structure, kept)


class _Search(NamedTuple):
    point: Point
    inside: Bool[Array, ""]
    way: Point
    slope: Point
    depth: Float[Array, ""]
    rounds: Int[Array, ""]
    blind: Int[Array, ""]


def _counted(domain: _Domain, first: list[Array], guarded: list, small: float) -> list[Array]:
    """Which entries of the margins must end up positive. A pole keeps the side of the start."""

    def entries(matrix: bool, pole: bool, u: Array) -> Array:
        if matrix and pole:
            return jnp.broadcast_to(u[..., :1] >= -small * u[..., -1:], u.shape)
        return u >= 0 if pole else jnp.isfinite(u)

    rows = zip(domain.plan.hazards.margins, first, guarded, strict=True)
    return [entries(v.matrix, v.pole, u) if on is None else on for v, u, on in rows]


def _draw(v: Array, size: Array, draw: Array) -> Array:
    """Zeros move furthest, or a simplex would keep many of them."""
    return size * (1 + draw / 4) * where(v == 0, 4, 1)


@briefly
def _search(domain: _Domain, start: Point) -> Point:
    """A point of the domain; `start` itself if it is one, or if none is found."""
    domain, origin = tree.constant((domain, start))
    origin, dtype = domain.confine(origin), tree.dtype(start)
    small, first = float(jnp.finfo(dtype).eps) ** 0.5, rolled(domain.margins, origin)
    guarded = domain.guarded(origin)
    counted = _counted(domain, first, guarded, small)
    shortfall = lambda depth, margins: tree.map(
        lambda on, u: where(on & (u < depth), depth - u, 0), counted, margins
    )
    sizes = tree.map(lambda v: where(tree.largest(v) > 0, tree.largest(v), 1), origin)

    def attempt(old: _Search) -> _Search:
        margins, linear = jax.linearize(lambda z: rolled(domain.margins, z), old.point)
        short = shortfall(old.depth, margins)
        slope = tree.zero_nonfinite(jax.linear_transpose(linear, old.point)(short)[0])
        # Polak and Ribière's direction. The step is exact while the same entries are short.
        beta = tree.dot(slope, tree.sub(slope, old.slope)) / tree.dot(old.slope, old.slope)
        way = tree.add_scaled(slope, jnp.maximum(tree.zero_nonfinite(beta), 0), old.way)
        change = tree.map(lambda gap, d: where(gap > 0, d, 0), short, linear(way))
        descent = tree.dot(slope, way)
        length = tree.zero_nonfinite(descent / tree.dot(change, change))

        gain = tree.zero_nonfinite(length * descent / tree.dot(short, short))
        retreats = (gain < STALL) & (old.depth > small)
        is_blind = (gain < small) & ~retreats
        reach = is_blind * small * jnp.asarray(GROWTH, dtype) ** old.blind
        draw = tree.map(_draw, old.point, sizes, noise(origin, old.rounds))
        move = tree.add_scaled(tree.scale(length, way), reach, domain.movable(draw))
        # Halfway to a projected point, so that it stays off the boundary of the sets.
        end = domain.confine(tree.add_scaled(old.point, 2, move))
        point = tree.add_scaled(old.point, 0.5, tree.sub(end, old.point))

        pairs = zip(domain.plan.hazards.margins, shortfall(0, margins), strict=True)
        crossed = tree.largest([u for v, u in pairs if v.pole and not v.matrix]) > 0
        inside = domain.holds(old.point, guarded, old.blind < STRICT_ROUNDS) & ~crossed
        point = tree.where(inside, old.point, point)
        way, depth = tree.scale(~retreats, way), where(retreats, old.depth / RETREAT, old.depth)
        return _Search(point, inside, way, slope, depth, old.rounds + 1, old.blind + is_blind)

    going = lambda s: ~s.inside & (s.rounds < ROUNDS) & (s.blind <= BLIND_ROUNDS)
    zeros, none = tree.full_like(origin, 0), jnp.int32(0)
    depth = DEPTH * jnp.maximum(tree.largest(shortfall(0, first)), 1).astype(dtype)
    begun = _Search(origin, none > 0, zeros, zeros, depth, none, none)
    end = jax.lax.while_loop(going, attempt, begun)
    return tree.where(end.inside & (end.rounds > 1), end.point, start)


@briefly
def _holds(domain: _Domain, start: Point) -> Bool[Array, ""]:
    start = domain.confine(start)
    return domain.holds(start, domain.guarded(start))


def entered(problem: Lagrangian, plan: Plan, start: Point) -> Point:
    """The start, or else a point of the domain near it. The search is compiled only if needed."""
    if not plan.hazards.leaves:
        return start
    domain = _Domain(problem.function, Point(problem.X, problem.Y), plan)
    if not is_traced(domain, start) and known(inside := _holds(domain, start)) and inside:
        return start
    return _search(domain, start)

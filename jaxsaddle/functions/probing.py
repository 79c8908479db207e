"""How the gradient answers moves to feasible points around a point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._util import tree
from ..core.problem import Point
from ..linalg.probes import noise
from ..sets import AbstractSet
from .units import longest

# The kinds of probe. NEAR moves each coordinate by a small part of its size, FAR and WIDE by a
# large part of its unit, BACK towards the point examined last, and ORIGIN to the origin of the set.
# Only WIDE may take a coordinate across zero, which is often the edge of the domain of L.
NEAR, FAR, WIDE, BACK, ORIGIN = range(5)
NEAR_PROBES, FAR_PART = 4, 0.1
# After a probe that left the domain of L, the next are shorter by this factor.
RETREAT = 16
# A gradient that changes this many times as fast as is usual has jumped.
JUMP = 32
# Gradients that contradict convexity by their terms times the rounding unit to these powers keep a
# point from passing, and count against L.
DOUBT_POWER, PROOF_POWER = 0.75, 0.5

Evaluate = Callable[[Point], tuple[Float[Array, ""], Point]]


class Centre(NamedTuple):
    """The point that is examined, and what is known of it beforehand."""

    point: Point
    value: Float[Array, ""]
    gradient: Point
    size: Point  # of each coordinate, never zero
    units: Point
    anchor: Point  # the point examined last
    edges: Int[Array, ""]  # 1 if L is undefined on the boundary of X, plus 2 for Y

    @property
    def radius(self) -> Point:
        return tree.add(self.size, self.units)


class Findings(NamedTuple):
    near: Point  # the change of the gradient for a move of each coordinate by its size, locally
    far: Point  # the same for a move by its size and its unit, over a long way; NaN if unknown
    # x's and y's terms with x and with y at the origin, times the radius and times |z|.
    data: Float[Array, "2 2 2"]
    edges: Int[Array, ""]
    jumps: Bool[Array, ""]  # between the point and the one examined last
    bent: Bool[Array, ""]  # two gradients contradict that L is convex-concave
    nonconvex: Bool[Array, ""]  # clearly so, and the values of L agree


def by_player(*pairs: tuple[Point, Point]) -> Float[Array, "2 pairs"]:
    """The inner products of the pairs, over x and over y."""
    dtype, players = tree.dtype(pairs), (((a[k], b[k]) for a, b in pairs) for k in (0, 1))
    return jnp.stack([jnp.stack(tree.dots(*player, dtype=dtype)) for player in players])


def plan(sizes: Point) -> np.ndarray:
    """For each probe its kind, and whether it moves x and y. Most move one, to test convexity."""
    players = [moves for moves, size in zip(((1, 0), (0, 1)), sizes, strict=True) if size]
    rest = [(kind, *moves) for kind in (ORIGIN, BACK, FAR, WIDE) for moves in players]
    return np.array([(NEAR, 1, 1)] * NEAR_PROBES + rest, np.int32)


def probe(
    evaluate: Evaluate,
    sets: Point,
    centre: Centre,
    reach: Float[Array, ""],
    seed: Int[Array, ""],
    valued: bool,
) -> Findings:
    """Take the probes of `plan`. Near ones move each coordinate by the part `reach` of its size.

    An operator is not `valued`: it has no values that could disagree with its gradients.
    """
    (point, value, gradient, size, _, anchor, edges), radius = centre, centre.radius
    table, dtype = plan(Point(*map(tree.size, point))), reach.dtype
    eps, extent = jnp.finfo(dtype).eps, tree.absolute(point)
    is_huge = tree.largest(radius) > longest(dtype)

    def take(index: Array, carry: tuple) -> tuple:
        found, counts, shrink = carry
        kind, *moves = jnp.asarray(table)[index]
        is_near, is_far = kind == NEAR, (kind == FAR) | (kind == WIDE)
        part = shrink * jnp.where(is_near, reach, FAR_PART)
        players = zip(
            sets, point, anchor, size, radius, noise(point, seed * 64 + index), moves, strict=True
        )
        # Until an edge is known, some probes may end on the boundary of the set and find one.
        whose = moves[0] + 2 * moves[1]
        daring = ((kind == WIDE) | (kind == ORIGIN)) & (edges & whose == 0)
        there = Point(*(_displace(kind, part, daring, *player) for player in players))
        new_value, new = evaluate(there)
        moved, change = tree.sub(there, point), tree.sub(new, gradient)
        amount, length = tree.absolute(change), tree.absolute(moved)
        terms = tree.add(tree.absolute(gradient), found.near)
        pairs = (change, moved), (new, moved), (amount, length), (terms, length)
        relative = tree.div(moved, radius)
        more = (terms, radius), (relative, relative)
        weighed = [(v, w) for v in (tree.absolute(new), amount) for w in (radius, extent)]
        of_x, of_y = both = by_player(*pairs, *more, *weighed)
        signed, summed = of_x - of_y, of_x + of_y
        bend, slope, *_ = signed
        _, _, swing, noisy, usual, way, total, *_ = summed
        # On an edge, rounding may leave a finite value and an enormous gradient.
        enormous = daring & is_far & (eps**0.75 * swing > usual) & (usual > 0)
        finite = jnp.isfinite(new_value + total) & ~enormous
        jumps = (kind == BACK) & (swing > JUMP * way * usual / tree.size(point))

        def add(old: Point, counted: Array) -> Point:
            return tree.map(lambda a, b: a + jnp.where(counted & finite, b / part, 0), old, amount)

        # ⟨Δ∇x, Δx⟩ − ⟨Δ∇y, Δy⟩ is never negative if L is convex-concave.
        excess = jnp.where(finite & ((kind == FAR) | (kind == BACK)), -bend - 0.01 * swing, 0)
        above = (moves[0] - moves[1]).astype(dtype) * (new_value - value) >= slope
        at_origin, is_moved = kind == ORIGIN, jnp.stack(moves)[:, None] > 0
        # The moved player's own gradient still holds the other's terms, but its change does not.
        left, changed = both[:, -4:-2], both[:, -2:]
        data = jnp.where(is_moved & (left > 0), changed + jnp.finfo(dtype).tiny, left)
        # A probe that failed says that L is undefined there, unless it only overflowed.
        data = jnp.where(finite, data, jnp.where(is_huge, jnp.finfo(dtype).tiny, 0))
        found = Findings(
            near=add(found.near, is_near),
            far=add(found.far, is_far),
            data=jnp.where(at_origin & is_moved[:, None], data, found.data),
            edges=found.edges | jnp.where(daring & ~finite, whose, 0),
            jumps=found.jumps | jumps,
            bent=found.bent | (excess > eps**DOUBT_POWER * noisy),
            nonconvex=found.nonconvex
            | ((excess > eps**PROOF_POWER * noisy) & (above | (not valued))),
        )
        counts += finite * jnp.stack([is_near, *(is_far & (m > 0) for m in moves)])
        return (
            found,
            counts,
            jnp.where(finite | daring | ~(is_near | is_far), shrink, shrink / RETREAT),
        )

    zeros, zero, no = tree.full_like(point, 0), jnp.zeros((), dtype), jnp.array(False)
    unknown = jnp.full((2, 2, 2), jnp.nan, dtype)
    empty = Findings(zeros, zeros, unknown, edges, no, no, no)
    found, counts, _ = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(len(table)), take, (empty, jnp.zeros(3, dtype), zero + 1)
    )
    far_count = counts[1:][np.flatnonzero(table[NEAR_PROBES:, 1:].any(0))].min()
    return found._replace(
        near=tree.scale(1 / jnp.maximum(counts[0], 1), found.near),
        far=tree.scale(jnp.where(far_count > 0, 1 / far_count, jnp.nan), found.far),
    )


def _displace(
    kind: Array,
    part: Array,
    whole: Array,
    space: AbstractSet,
    point: PyTree,
    anchor: PyTree,
    size: PyTree,
    radius: PyTree,
    draw: PyTree,
    moves: Array,
) -> PyTree:
    """Unless `whole`, go halfway to a projected point, to stay off the boundary of the set."""

    def target(z: Array, anchor: Array, size: Array, radius: Array, draw: Array) -> Array:
        way = jnp.where(whole, part, 2 * part) * draw * jnp.where(kind == NEAR, size, radius)
        way = jnp.where((kind != WIDE) & (way * jnp.sign(z) < -jnp.abs(z)), -way, way)
        return jnp.where(kind == ORIGIN, 0, jnp.where(kind == BACK, anchor, z + way))

    def step(size: Array, radius: Array, draw: Array) -> Array:
        """Random, so that the origin of a simplex is not its centre, where a game may rest."""
        step = radius * jnp.where(kind == NEAR, size, radius * (2 + draw))
        return jnp.maximum(step, jnp.finfo(step.dtype).tiny ** 0.9)

    aim = tree.map(target, point, anchor, size, radius, draw)
    end = space.confine(aim, space.admit(tree.map(step, size, radius, draw)))
    there = tree.where(whole, end, tree.add_scaled(point, 0.5, tree.sub(end, point)))
    return tree.where(moves > 0, there, point)

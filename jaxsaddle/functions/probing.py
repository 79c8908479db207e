"""How the gradient answers moves to feasible points around a point."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend.kernel import stored
from .._util import tree
from .._util.inline import where
from ..core.problem import Point
from ..linalg.probes import noise
from ..sets import AbstractSet
from .units import longest

# The kinds of probe. NEAR moves each coordinate by a small part of its size, FAR and WIDE by a
# large part of its unit, BACK towards the point examined last, and ORIGIN to the origin of the set.
# Only WIDE may take a coordinate across zero, which is often the edge of the domain of L. OUT goes
# to a multiple of the point, and is taken only once that has grown a great deal.
NEAR, FAR, WIDE = (1, 0, 0, 0, 0, 0), (0, 1, 0, 0, 0, 0), (0, 1, 1, 0, 0, 0)
BACK, ORIGIN, OUT = (0, 0, 0, 1, 0, 0), (0, 0, 0, 0, 1, 0), (0, 0, 0, 0, 0, 1)
NEAR_PROBES, FAR_PART = 4, 0.1
# After a probe that left the domain of L, the next are shorter by this factor.
RETREAT = 16
# A gradient that changes this many times as fast as is usual has jumped.
JUMP = 32
# The change of a gradient on the way to the origin counts for this many times the Bregman distance.
LOPSIDED = 1e3
# Gradients that contradict convexity by their terms times the rounding unit to these powers keep a
# point from passing, and count against L.
DOUBT_POWER, PROOF_POWER = 0.75, 0.5

# L and its gradient. A second argument asks for them at the very point, even if that is on a tie.
Evaluate = Callable[..., tuple[Float[Array, ""], Point]]


class Centre(NamedTuple):
    """The point that is examined, and what is known of it beforehand."""

    point: Point
    value: Float[Array, ""]
    gradient: Point
    size: Point  # of each coordinate, never zero
    units: Point
    anchor: Point  # the point examined last
    edges: Int[Array, ""]  # 1 if L is undefined on the boundary of X, plus 2 for Y
    beyond: Float[Array, ""]  # OUT moves by this multiple of the point; zero if it is not taken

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
    outward: Bool[Array, " 2"]  # far beyond the point, x or y is still drawn outwards
    # What x or y has gained since its origin, over the most that its slopes there could promise.
    profit: Float[Array, " 2"]


def by_player(*pairs: tuple[Point, Point]) -> list[Point]:
    """The inner product of each pair, over x and over y."""
    dtype, players = tree.dtype(pairs), (((a[k], b[k]) for a, b in pairs) for k in (0, 1))
    return list(map(Point, *(tree.dots(*player, dtype=dtype) for player in players)))


class _Probe(NamedTuple):
    """A row of the `plan`: its kind, and whether it moves x and y."""

    near: Bool[Array, ""]
    far: Bool[Array, ""]  # also true of a wide one
    wide: Bool[Array, ""]
    back: Bool[Array, ""]
    origin: Bool[Array, ""]
    out: Bool[Array, ""]
    x: Bool[Array, ""]
    y: Bool[Array, ""]


def plan(sizes: Point) -> Bool[np.ndarray, "probes 8"]:
    """The fields of each `_Probe`. Most move one player, to test convexity."""
    players = [moves for moves, size in zip(((1, 0), (0, 1)), sizes, strict=True) if size]
    rest = [(*kind, *moves) for kind in (ORIGIN, BACK, FAR, WIDE, OUT) for moves in players]
    return np.array([(*NEAR, 1, 1)] * NEAR_PROBES + rest, bool)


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
    (point, value, gradient, size, _, anchor, edges, beyond), radius = centre, centre.radius
    table, dtype = plan(Point(*map(tree.size, point))), reach.dtype
    eps, extent = jnp.finfo(dtype).eps, tree.absolute(point)
    slopes = tree.absolute(gradient)
    # A probe that failed says that L is undefined there, unless it only overflowed.
    failed = where(tree.largest(radius) > longest(dtype), jnp.finfo(dtype).tiny, 0)

    def take(index: Array, carry: tuple) -> tuple:
        found, counts, shrink, row = carry
        kind = _Probe(*jnp.unstack(row))
        moves, part = (kind.x, kind.y), shrink * where(kind.near, reach, FAR_PART)
        players = zip(
            sets, point, anchor, size, radius, noise(point, seed * 64 + index), moves, strict=True
        )
        # Until an edge is known, some probes may end on the boundary of the set and find one.
        whose = where(kind.x, jnp.int32(1), 2)
        daring = (kind.wide | kind.origin) & (edges & whose == 0)
        there = Point(*(_displace(kind, part, daring, beyond, *player) for player in players))
        there = stored(there)
        new_value, new = evaluate(there, kind.origin)
        moved, change = tree.sub(there, point), tree.sub(new, gradient)
        amount, length = tree.absolute(change), tree.absolute(moved)
        terms = tree.add(slopes, found.near)
        pairs = (change, moved), (gradient, moved), (amount, length), (terms, length)
        relative = tree.div(moved, radius)
        more = (terms, radius), (relative, relative)
        weighed = [(v, w) for v in (tree.absolute(new), amount) for w in (radius, extent)]
        summed = by_player(*pairs, *more, *weighed)
        bend, slope = (v.x - v.y for v in summed[:2])
        swing, noisy, usual, way, total = (v.x + v.y for v in summed[2:7])
        # A gradient that would overflow once it is taken per unit of the move is of no use either.
        defined = jnp.isfinite(new_value + len(table) * total / part)
        # On an edge, rounding may leave a finite value and an enormous gradient.
        finite = defined & ~(daring & kind.far & (eps**0.75 * swing > usual) & (usual > 0))
        jumps = kind.back & defined & (swing > JUMP * way * usual / tree.size(point))
        counted = [finite & k for k in (kind.near, kind.far & kind.x, kind.far & kind.y)]
        rate = tree.scale(1 / part, amount)

        def add(old: Point, counted: Array) -> Point:
            return tree.map(lambda a, b: a + where(counted, b, 0), old, rate)

        # ⟨Δ∇x, Δx⟩ − ⟨Δ∇y, Δy⟩ is never negative if L is convex-concave.
        tests = finite & ((kind.far & ~kind.wide) | kind.back)
        excess = where(tests, -bend - 0.01 * swing, 0)
        gain = where(kind.x, new_value - value, value - new_value)
        # The values must contradict both gradients, since one beside a kink may be mere noise.
        agreed = ((gain >= slope + bend) & (gain <= slope)) | (not valued)
        is_moved = row[-2:, None]
        # The moved player's own gradient still holds the other's terms, but its change does not.
        left, changed = (jnp.array(v).T for v in (summed[-4:-2], summed[-2:]))
        if valued:
            # It may if the other weighs a curved function. A change that the values of L do not
            # show is made on the last of the way, and says nothing of the terms at the point.
            most = LOPSIDED * (jnp.abs(gain - slope) + eps * jnp.abs(value)) / changed[:, 1:]
            changed *= where((most < 1) & (gain != 0), most, 1)
        data = where(is_moved & (left > 0), changed + jnp.finfo(dtype).tiny, left)
        profit = gain / left[:, 1] if valued else found.profit
        found = Findings(
            near=add(found.near, counted[0]),
            far=add(found.far, finite & kind.far),
            data=where(kind.origin & is_moved[:, None], where(finite, data, failed), found.data),
            edges=found.edges | where(daring & ~finite, whose, 0),
            jumps=found.jumps | jumps,
            bent=found.bent | (excess > eps**DOUBT_POWER * noisy),
            nonconvex=found.nonconvex | ((excess > eps**PROOF_POWER * usual) & agreed),
            outward=found.outward | (row[-2:] & kind.out & defined & (slope + bend < 0)),
            profit=where(row[-2:] & kind.origin & defined, profit, found.profit),
        )
        shrink = where(finite | daring | kind.back | kind.origin, shrink, shrink / RETREAT)
        # The next row is carried, or XLA would look it up again for each of its uses.
        row = jax.lax.dynamic_index_in_dim(table, index + 1, keepdims=False)
        return found, counts + jnp.stack(counted), shrink, row

    zeros, zero, no = tree.full_like(point, 0), jnp.zeros((), dtype), jnp.array(False)
    unknown = jnp.full((2, 2, 2), jnp.nan, dtype)
    blank = Findings(zeros, zeros, unknown, edges, no, no, no, jnp.zeros(2, bool), unknown[0, 0])
    start = blank, jnp.zeros(3, dtype), zero + 1, table[0]
    players = np.flatnonzero(table[NEAR_PROBES:, -2:].any(0))
    rows = where(eqxi.unvmap_any(beyond > 0), jnp.int32(len(table)), len(table) - len(players))
    found, counts, *_ = jax.lax.fori_loop(jnp.int32(0), rows, take, start)
    far_count = functools.reduce(jnp.minimum, (counts[1 + k] for k in players))
    return found._replace(
        near=tree.scale(1 / jnp.maximum(counts[0], 1), found.near),
        far=tree.scale(where(far_count > 0, 1 / far_count, jnp.nan), found.far),
    )


def _displace(
    kind: _Probe,
    part: Array,
    whole: Array,
    beyond: Array,
    space: AbstractSet,
    point: PyTree,
    anchor: PyTree,
    size: PyTree,
    radius: PyTree,
    draw: PyTree,
    moves: Array,
) -> PyTree:
    """Unless `whole`, go halfway to a projected point, to stay off the boundary of the set."""
    length = where(whole, part, 2 * part)

    def target(z: Array, anchor: Array, size: Array, radius: Array, draw: Array) -> Array:
        way = length * draw * where(kind.near, size, radius)
        way = where(~kind.wide & (way * jnp.sign(z) < -jnp.abs(z)), -way, way)
        way = where(kind.out, 2 * beyond * z, way)
        return where(kind.origin, 0, where(kind.back, anchor, z + way))

    def step(size: Array, radius: Array, draw: Array) -> Array:
        """Random, so that the origin of a simplex is not its centre, where a game may rest."""
        step = radius * where(kind.near, size, radius * (2 + draw))
        return jnp.maximum(step, jnp.finfo(step.dtype).tiny ** 0.9)

    aim = tree.map(target, point, anchor, size, radius, draw)
    end = space.confine(aim, space.admit(tree.map(step, size, radius, draw)))
    return tree.where(moves, tree.where(whole, end, halfway(point, end)), point)


def halfway(point: PyTree, end: PyTree) -> PyTree:
    """An entry that rounding would take all the way, perhaps to an edge, stays where it is."""
    middle = tree.add_scaled(point, 0.5, tree.sub(end, point))
    return tree.map(lambda z, middle, end: where(middle == end, z, middle), point, middle, end)

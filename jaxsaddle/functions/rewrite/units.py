"""The unit of each multiplier: the change of L over the change of its constraint.

Both changes are taken over random moves. For them to be independent of the variables' units, each
coordinate needs a length of its own. That is its size at the start, or how far it must move to do
its share in mending a violated constraint, or to match the other variables of a constraint.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from ..._backend.sharding import on_one_device
from ..._util import tree
from ..._util.inline import clip, where
from ...core.problem import Point
from ...linalg.probes import noise
from ...sets.packing import Layout
from .. import big_m
from ..rolling import rolled
from .constrained import Constraints, excess
from .packed import LEAST_SAVED, packed, unpacked

# A length spreads by one constraint in each round, and grows by this factor at most.
ROUNDS, GROWTH = 5, 100
PROBES = 4
# A change of the objective by fewer roundings than this counts as none.
ULPS = 100
# The part of its length by which a coordinate moves. Lengths that come from slack alone may be
# far too long, so there the moves are short enough to see nothing but the slope.
REACH, SHORT_REACH = 0.1, 1e-4
BIG_POWER = 1.5


def _big(dtype: jnp.dtype) -> float:
    """A larger slope, slack or length from slack is that of a big M."""
    return float(jnp.finfo(dtype).eps) ** -BIG_POWER


def _is_pair(node: object) -> bool:
    return isinstance(node, Constraints)


def find_units(
    objective: Callable[[Point], Array],
    constraints: Callable[[Point], Point],
    sets: Point,
    start: Point,
) -> tuple[Float[Array, ""], PyTree]:
    """The usual change of the objective, and that over the usual change of each constraint.

    The unit is zero for an inequality that is `absent`.
    """
    if not tree.size(values := constraints(start)):
        return jnp.ones((), tree.dtype(start)), values
    layouts = tuple(Layout.of(*pair, flatten=True) for pair in zip(sets, start, strict=True))
    joined = jax.tree.leaves(jax.eval_shape(_joined, values))
    saved = sum(layout.saved for layout in layouts) + len(jax.tree.leaves(values)) - len(joined)
    if saved < LEAST_SAVED or not on_one_device((objective, start)):
        return _search(partial(rolled, objective), partial(rolled, constraints), sets, start)
    functions = (Partial(_at_packed, layouts, f) for f in (objective, constraints))
    objective, constraints = (partial(rolled, f) for f in functions)
    scale, units = _search(objective, constraints, *packed(layouts, sets, start))
    return scale, Point(*map(_parted, units, values))


def _at_packed(layouts: tuple[Layout, ...], function: Callable, z: Point) -> PyTree:
    result = function(unpacked(layouts, *z))
    return _joined(result) if isinstance(result, Point) else result


def _kinds(links: tuple) -> Constraints:
    return Constraints([link.ineq for link in links], [link.eq for link in links])


def _joined(values: Point) -> Point:
    """For each player one vector of inequalities and one of equations."""
    flat = lambda kind: ravel_pytree(kind)[0] if jax.tree.leaves(kind) else None
    return Point(*(Constraints(*map(flat, _kinds(links))) for links in values))


def _parted(joined: Constraints, links: tuple) -> tuple:
    pairs = zip(joined, _kinds(links), strict=True)
    kinds = (like if v is None else ravel_pytree(like)[1](v) for v, like in pairs)
    return tuple(map(Constraints, *kinds))


def _search(
    objective: Callable, constraints: Callable, sets: Point, start: Point
) -> tuple[Float[Array, ""], PyTree]:
    eps = jnp.finfo(tree.dtype(start)).eps
    held, beyond = _held(sets, start, jax.grad(objective)(start))

    def confine(z: Point) -> Point:
        z = big_m.unless(held, z, beyond)
        return Point(sets.x.confine(z.x), sets.y.confine(z.y))

    start = confine(start)

    def cleaned(values: PyTree, part: float) -> PyTree:
        """What an earlier solve or rounding left of a zero says nothing about lengths."""
        return tree.map(lambda v: where(abs(v) > part * tree.largest(v), v, 0), values)

    clean = cleaned(start, eps**0.4)
    level, values, sizes = objective(start), constraints(start), tree.absolute(clean)
    at_clean = tree.zero_nonfinite(constraints(clean))
    idle = jax.tree.map(_big_slack, at_clean, is_leaf=_is_pair)
    at_clean = cleaned(tree.add(at_clean, idle), eps**0.85)
    missed, slack = jax.tree.map(excess, at_clean, is_leaf=_is_pair), tree.absolute(at_clean)
    # All of one function's values may be noise, which only the other violations show.
    least = eps**0.85 * tree.largest(missed)
    missed = tree.map(lambda v: where(abs(v) > least, v, 0), missed)
    blank = tree.largest((sizes, missed)) == 0
    anchors = tree.where(blank, slack, missed)

    def measure(lengths: Point, reach: Array, rows: PyTree) -> tuple[Array, PyTree, Point, PyTree]:
        """The changes over whole `lengths`, the slopes of the constraints divided by `rows`, and
        how often each constraint had another value.
        """

        def probe(index: Array, sums: tuple) -> tuple:
            way = tree.mul(tree.scale(reach, lengths), noise(start, index))
            there = confine(tree.add(start, way))
            moved, pull_back = jax.vjp(constraints, there)
            (slopes,) = pull_back(tree.map(_over, noise(rows, PROBES + index), rows))
            near = tree.add_scaled(start, eps**0.5, tree.sub(there, start))
            ends = (objective(there), moved), (objective(near), constraints(near))
            changes = tree.scale(1 / reach, tree.map(_change, (level, values), *ends))
            varied = tree.map(lambda a, b: (a != b).astype(a.dtype), moved, values)
            seen = tree.zero_nonfinite((*changes, tree.absolute(slopes), varied))
            return tree.add_scaled(sums, 1 / PROBES, seen)

        zeros = tree.full_like((level, values, start, values), 0)
        return jax.lax.fori_loop(0, PROBES, probe, zeros)

    def one_round(number: Array, state: tuple) -> tuple:
        """The last round takes one plus the size as the length, for what no other reached."""
        lengths, rows, _, found = state
        last = number == ROUNDS
        reach = where(blank & ~last, SHORT_REACH, REACH).astype(level.dtype)
        used = tree.where(last, tree.map(lambda v: 1 + v, sizes), lengths)
        change, changes, slopes, varied = measure(used, reach, rows)
        rows = tree.add(tree.where(last, slack, anchors), changes)
        lengths = _grow(lengths, slopes, number == 0)
        lengths = tree.map(lambda v: where(blank & (v > _big(v.dtype)), 0, v), lengths)
        change = where(last | (reach * change > ULPS * eps * abs(level)), change, 0)
        change = where(last & (change == 0), _or_one(eps * abs(level)), change)
        units = change, tree.map(lambda v: _over(change, where(last, _or_one(v), v)), rows)
        found = tree.map(lambda old, new: where(last & (old > 0), old, new), found, units)
        return lengths, rows, varied, tree.zero_nonfinite(found)

    # How L answers one player depends on where the other is, so a free opponent has to move too.
    lengths = (
        v if tree.size(c) else tree.map(_or_one, v) for v, c in zip(sizes, values, strict=True)
    )
    first = Point(*lengths), anchors, anchors, tree.full_like((level, values), 0)
    *_, varied, found = jax.lax.fori_loop(0, ROUNDS + 1, one_round, first)
    scale, units = tree.map(_or_one, found)
    return scale, jax.tree.map(_unless_absent, units, values, varied, is_leaf=_is_pair)


def _unless_absent(units: Constraints, values: Constraints, varied: Constraints) -> Constraints:
    """A bound counts as infinite if its square overflows, and its rounding hides the function."""
    leaf = lambda unit, g, varied: where((g < 0) & jnp.isinf(g * g) & (varied == 0), 0, unit)
    return units._replace(ineq=tree.map(leaf, units.ineq, values.ineq, varied.ineq))


def _held(sets: Point, start: Point, gradient: Point) -> tuple[Point, Point]:
    """Where a big M among ordinary slopes drives to a bound, and a point far beyond that bound."""
    gradient = tree.zero_nonfinite(gradient)  # An infinite slope is that of an edge.
    limit, slopes = _big(tree.dtype(start)), tree.absolute(gradient)
    usual = tree.largest(tree.map(lambda g: where(g < limit, g, 0), slopes))
    distance = big_m.distances(sets, start, gradient)
    is_held = lambda g, way: (usual > 0) & (g > limit * jnp.maximum(usual, 1)) & (way < jnp.inf)
    force = Point(tree.scale(-1, gradient.x), gradient.y)
    beyond = tree.map(lambda z, f, way: z + jnp.sign(f) * (way + limit), start, force, distance)
    return tree.map(is_held, slopes, distance), beyond


def _big_slack(values: Constraints) -> Constraints:
    big = lambda g: where(g < -_big(g.dtype), -g, 0)
    return Constraints(tree.map(big, values.ineq), tree.full_like(values.eq, 0))


def _change(first: Array, far: Array, near: Array) -> Array:
    """|far − first|; or zero, for unknown, if an exponential has made it dwarf value and slope.

    `near` is the value after the part √ε of the way. The solve mends a unit that is off by 1/√ε,
    but not one that underflows.
    """
    root, change = jnp.finfo(first.dtype).eps ** 0.5, jnp.abs(far - first)
    most = (jnp.abs(first) + jnp.abs(near - first) / root) / root
    return where((change > most) & (most > 0), 0, change)


def _grow(lengths: Point, slopes: Point, first: Array) -> Point:
    """A share of its constraints' change for a known length, and all of it for a new one."""
    count = tree.total(tree.map(lambda slope: (slope > 0).astype(slope.dtype), slopes))

    def leaf(length: Array, slope: Array) -> Array:
        share = _over(1, slope * count**0.5)
        grown = clip(share, length, GROWTH * length)
        return where(length > 0, grown, where(first, share, _over(1, slope)))

    return tree.map(leaf, lengths, slopes)


def _over(a: Array | float, b: Array) -> Array:
    """a / b, or zero where nothing is known of b."""
    return tree.zero_nonfinite(a / b)


def _or_one(a: Array) -> Array:
    return where(jnp.isfinite(a) & (a > 0), a, 1)

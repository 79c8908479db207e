"""The points and sets of a problem that has gained variables, and has lost multipliers to cones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ....core.problem import Point
from ....sets import AbstractSet, Free, Product, as_set
from ....sets.derived import Penalised
from . import prices
from .forms import Added
from .plan import Form, Plan


def joined(own: Point, added: Added) -> Point:
    """A player who gains variables has the point (own, added)."""
    return Point(*((mine, new) if new else mine for mine, new in zip(own, added, strict=True)))


def parted(plan: Plan, point: Point) -> tuple[Point, Added]:
    x, y = (v if count else (v, ()) for v, count in zip(point, Added.counts(plan), strict=True))
    return Point(x[0], y[0]), Added(x[1], y[1])


def enlarged(space: AbstractSet, terms: tuple, added: tuple) -> AbstractSet:
    """A player's set with its terms, times the sets of its added variables."""
    if any(term is not None for term in terms):
        space = Penalised(space, terms)
    if not added:
        return space
    if all(isinstance(part, Free) for part in (space, *added)):
        return Free()
    return Product((space, *added), jax.tree.structure((0, (0,) * len(added))))


def reduced(plan: Plan, player: str, space: AbstractSet, own: Any) -> AbstractSet:
    """The set that was `enlarged` to `space`."""
    if Added.slots(plan, player):
        space = space.parts[0] if isinstance(space, Product) else as_set(None, own)
    has_term = any((v.form.name, v.form.player) == ("term", player) for v in plan.lifts)
    return space.base if has_term and isinstance(space, Penalised) else space


def _leaves(plan: Plan, own: Point) -> dict:
    return dict(zip((*plan.variables.x, *plan.variables.y), jax.tree.leaves(own), strict=True))


@eqx.filter_jit
def _with_cone_points(plan: Plan, own: Point, added: Added) -> Added:
    leaves = _leaves(plan, own)

    def slot(form: Form, s: Array) -> Array:
        if form.name != "cone" or form.kind.in_cone is None:
            return s
        rows = [leaves[plan.prices[v.node].leaf].reshape(v.node.shape) for v in plan.groups[form]]
        q, weights = form.kind.in_cone(s), jnp.maximum(jnp.stack(rows), 0)
        return q * jnp.expand_dims(weights, range(weights.ndim, q.ndim))

    sides = zip("xy", added, strict=True)
    return Added(*(tuple(map(slot, Added.slots(plan, player), v)) for player, v in sides))


def into_cones(
    plan: Plan, own: Point, added: Added, sets: Point, terms: Point, spaces: Added
) -> tuple[Point, Point]:
    """The sets and the point in which a q has taken the place of each cone form's λ and s."""
    gone = {price.leaf for price in plan.prices.values()}
    added = _with_cone_points(plan, own, added)
    left = (None if node in gone else v for node, v in _leaves(plan, own).items())

    def space(k: int) -> AbstractSet:
        slots = zip(Added.slots(plan, "xy"[k]), spaces[k], added[k], strict=True)
        parts = (as_set(f.kind.cone, q) if f.name == "cone" else old for f, old, q in slots)
        pairs = zip(plan.variables[k], terms[k], strict=True)
        return enlarged(sets[k], tuple(term for v, term in pairs if v not in gone), tuple(parts))

    return Point(space(0), space(1)), joined(
        jax.tree.unflatten(jax.tree.structure(own), left), added
    )


def with_multipliers(plan: Plan, own: Point, added: Added, structure: Any) -> Point:
    """The user's variables, of this `structure`, with each λ read off its q."""
    found = {
        price.leaf: prices.multipliers(lift.node, price, added.of(plan, lift)[1])
        for lift in plan.lifts
        if (price := plan.prices.get(lift.node))
    }
    rest, nodes = iter(jax.tree.leaves(own)), (*plan.variables.x, *plan.variables.y)
    return structure.unflatten(found[v] if v in found else next(rest) for v in nodes)

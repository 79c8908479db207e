"""What a rewriting needs of the numbers: signs, the weights of terms, and a start."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ...._util import tree
from ....core.problem import Point
from ....sets import AbstractSet, as_set
from ...function import AbstractFunction
from ...graph import Node, evaluate
from .forms import Added, argument, inputs, is_finite, pull_back
from .kinds import Abs
from .operations import selected
from .paths import Sign, Slopes, sign_of
from .plan import Form, Lift, Plan
from .ranges import ANY, Range, Ranges, bounds, parts
from .verdicts import orientation, wrong_way

# A weight that is a difference may miss zero by this many roundings of the largest.
ULPS = 8
# Each multiplier of an epigraph starts with at least this share of their mean weight.
SHARE = 0.01


class Prepared(NamedTuple):
    sound: tuple  # of each kink; see `Unkinked`
    terms: Point  # of each leaf
    added: Added
    spaces: Added  # their sets
    finite: ArrayLike  # see `is_finite`
    derived: tuple  # the values of `Plan.derived`


@eqx.filter_jit
def prepare(plan: Plan, function: AbstractFunction, sets: Point, start: Point) -> Prepared:
    fixed, sets, start = tree.constant((function, sets, start))
    start = Point(sets.x.confine(start.x), sets.y.confine(start.y))
    varying = inputs(plan, function, start)
    derived = tuple(evaluate(plan.derived, varying))
    values = inputs(plan, fixed, start, tree.constant(derived))
    weights = weights_of(plan, values, plan.lifts)
    sound = _soundness(plan, values, weights, sets, start)
    for lift in (lift for lift in plan.lifts if lift.conditions):
        flags = sound[lift.node], [values[v] for v in lift.conditions]
        sound[lift.node] = jnp.stack(jax.tree.leaves(flags)).all()
    moved = _moved_weights(plan, varying, sound)
    terms = _terms(plan, varying, moved)
    arguments = evaluate([lift.node.inputs[0] for lift in plan.lifts], values, plan.guards)
    found = {
        lift.node: _first(lift, argument(lift, u), weights[lift.node])
        for lift, u in zip(plan.lifts, arguments, strict=True)
    }

    def slot(player: str, form: Form) -> tuple[PyTree, AbstractSet]:
        rows = [found[lift.node][form.player != player] for lift in plan.groups[form]]
        v = tree.map(lambda *rows: jnp.stack(rows).astype(tree.dtype(start)), *rows)
        kind, is_dual = form.kind, form.name != "epigraph"
        if kind.weighted:
            own = jnp.stack([moved[lift.node] for lift in plan.groups[form]])
            hull = kind.weighted(v, own.astype(v.dtype))
            return tree.constant(hull.project(v)), hull
        space = (
            kind.room(form.floor) if form.player == player else kind.dual if is_dual else kind.cone
        )
        return tree.zero_nonfinite(v), as_set(space, v)

    slots = [[slot(player, form) for form in Added.slots(plan, player)] for player in "xy"]
    added, spaces = (Added(*(tuple(pair[k] for pair in side) for side in slots)) for k in (0, 1))
    finite = is_finite(plan, fixed, derived)
    return Prepared(tuple(sound.values()), terms, added, spaces, finite, derived)


def weights_of(plan: Plan, values: dict[Node, Any], lifts: tuple[Lift, ...]) -> dict[Node, Array]:
    """The derivative of L by each kink, signed to be positive if right."""

    def shifted(shifts: list[Array]) -> Array:
        shift = lambda lift, amount, u: lift.form.kind.value(u) + amount
        instead = {
            v.node: functools.partial(shift, v, a) for v, a in zip(lifts, shifts, strict=True)
        }
        return evaluate([plan.output], dict(values), {**(plan.guards or {}), **instead})[0]

    slopes = jax.grad(shifted)([jnp.zeros(lift.node.shape, lift.node.dtype) for lift in lifts])
    return {v.node: orientation(v.node) * c for v, c in zip(lifts, slopes, strict=True)}


def _soundness(
    plan: Plan, values: dict[Node, Any], weights: dict[Node, Array], sets: Point, start: Point
) -> dict[Node, Array | None]:
    """Whether L rises with each kink on all of X × Y, for this data. `None` if it always does."""
    if all(lift.sure for lift in plan.lifts):
        return {lift.node: None for lift in plan.lifts}
    leaves = [*plan.variables.x, *plan.variables.y]
    spaces = dict(zip(leaves, parts(sets.x, start.x) + parts(sets.y, start.y), strict=True))
    data = {node: values[node] for node in (*plan.data, *plan.derived)}

    def given(node: Node) -> Range | None:
        if not node.players:
            low = high = evaluate([node], data)[0]
        elif leaf := selected(node, scaled=False):
            limits = bounds(spaces[leaf], values[leaf])
            low, high = (evaluate([node], {**data, leaf: limit})[0] for limit in limits)
        else:
            return None
        if not node.is_real:
            return ANY
        return Range(jnp.min(low, initial=jnp.inf), jnp.max(high, initial=-jnp.inf))

    exact = {}
    for lift in plan.lifts:
        if lift.linear:
            c = orientation(lift.node) * weights[lift.node]
            noise = ULPS * jnp.finfo(c.dtype).eps * tree.largest(c)
            exact[lift.node] = Sign(jnp.any(c > noise), jnp.any(c < -noise))
    signs = exact
    if len(exact) < len(plan.lifts):
        ranges = Ranges(given, jnp)
        sign = lambda node: sign_of(ranges(node))
        signs = Slopes(sign, sign).total(plan.above, exact)
    wrong = {v.node: wrong_way(v.node, signs[v.node]) for v in plan.lifts if not v.sure}
    sound: dict[Node, Array | None] = {}
    for lift in plan.lifts:  # Kinks that may cancel are rewritten all, or none.
        near = [v.node for v in plan.lifts if v is lift or v.places & lift.places]
        flags = [wrong[node] for node in near if node in wrong]
        sound[lift.node] = ~jnp.any(jnp.array(flags)) if flags else None
    return sound


def _moved_weights(
    plan: Plan, values: dict[Node, Any], sound: dict[Node, Array | None]
) -> dict[Node, Array]:
    """The weights that move from L to a term or a set, with their derivatives."""
    lifts = tuple(v for v in plan.lifts if v.form.name == "term" or v.form.kind.weighted)
    weights = weights_of(plan, values, lifts) if lifts else {}
    idle = lambda flag: flag is not None and ~flag
    return {node: jnp.where((c < 0) | idle(sound[node]), 0, c) for node, c in weights.items()}


def _terms(plan: Plan, values: dict[Node, Any], weights: dict[Node, Array]) -> Point:
    """For each leaf of x and of y its term, or `None`."""
    terms = {}
    for lift in (lift for lift in plan.lifts if lift.form.name == "term"):
        kind, c = lift.form.kind, weights[lift.node]
        c = pull_back(lift, values, c) if isinstance(kind, Abs) else c
        terms[lift.leaf] = kind.term(c.astype(lift.leaf.dtype))  # type: ignore[misc, union-attr]
    return Point(*(tuple(map(terms.get, nodes)) for nodes in plan.variables))


def _first(lift: Lift, u: Array, weight: Array) -> tuple[PyTree, Array | None]:
    """The p that is tight, and an s or q in the middle of its set."""
    kind = lift.form.kind
    if lift.form.name != "epigraph":
        return None, None if lift.form.name == "term" else kind.centre(u)
    q, weight = kind.axis(u), jnp.abs(weight) + SHARE * jnp.abs(weight).mean()
    return kind.tight(u), q * jnp.expand_dims(weight, range(weight.ndim, q.ndim))

"""Evaluating L with its kinks in their dual, cone, epigraph and term forms."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...._util import tree
from ....core.problem import Point
from ...big_m import infinite
from ...function import AbstractFunction
from ...graph import Node, evaluate
from . import prices
from .norms import guarded_root
from .plan import Form, Lift, Plan
from .verdicts import orientation


class Added(NamedTuple):
    """The variables that x and y gain, in the order of `slots`."""

    x: tuple
    y: tuple

    @staticmethod
    def slots(plan: Plan, player: str) -> list[Form]:
        """A player gets the p of its own epigraphs, and the s or q of the other player's kinks."""
        return [form for form in plan.groups if form.player != player or form.name == "epigraph"]

    @staticmethod
    def counts(plan: Plan) -> tuple[int, ...]:
        return tuple(len(Added.slots(plan, player)) for player in "xy")

    def of(self, plan: Plan, lift: Lift) -> tuple[PyTree, Array]:
        """The p of a kink, or `None`, and its s or q."""
        form, row = lift.form, plan.groups[lift.form].index(lift)
        x, y = (
            dict(zip(Added.slots(plan, player), side, strict=True)).get(form)
            for player, side in zip("xy", self, strict=True)
        )
        return tree.map(lambda v: v[row], (x, y) if form.player == "x" else (y, x))


def inputs(
    plan: Plan, function: AbstractFunction, point: Point, derived: tuple = ()
) -> dict[Node, Any]:
    """The values that L is computed from. Those that are `derived` need not be given."""
    nodes = *plan.variables.x, *plan.variables.y, *plan.data, *plan.derived[: len(derived)]
    leaves = jax.tree.leaves((point, eqx.filter(function, eqx.is_array), derived))
    return dict(zip(nodes, leaves, strict=True))


def is_finite(plan: Plan, function: AbstractFunction, derived: tuple) -> Bool[Array, ""] | bool:
    """Whether no affine argument has masked entries. Those are the same at every point."""
    nodes = [lift.node.inputs[0] for lift in plan.lifts if lift.masked and lift.affine]
    origin = Point(*([jnp.zeros(v.shape, v.dtype) for v in own] for own in plan.variables))
    values = inputs(plan, *tree.constant((function, origin, derived)))
    if not nodes:
        return True
    masked = lambda u: jnp.where(u < -infinite(u.dtype), -jnp.inf, u)
    return tree.all_finite(tree.map(masked, evaluate(nodes, values, plan.guards)))


def argument(lift: Lift, u: Array, finite: bool = False) -> Array:
    """`u` with finite numbers for the entries that L masks, since a zero times them is NaN.

    If the plan `is_finite`, an affine `u` is left alone, so that its jaxpr shows its degree.
    """
    if finite and lift.affine:
        return u
    if lift.masked and lift.affine:
        u = jnp.where(jnp.isnan(u), 0, u)
    if lift.masked and lift.form.kind.increasing:
        absent = u < -infinite(u.dtype)
        u = jnp.where(absent, lift.form.kind.filler(jnp.where(absent, 0, u), ~absent), u)
    return u


def pull_back(lift: Lift, values: dict[Node, Any], weights: Array) -> Array:
    """The w for which Σ weights·|u| = Σ w·|v|, where the argument u selects from the leaf v."""
    leaf, (u,) = lift.leaf, lift.node.inputs
    assert leaf is not None
    given = {node: value for node, value in values.items() if not node.players}
    total = lambda v: jnp.sum(weights * jnp.abs(evaluate([u], {**given, leaf: v})[0]))
    return jax.grad(total)(jnp.ones(leaf.shape, leaf.dtype))


def provisions(plan: Plan, values: dict[Node, Any], assured: bool) -> dict[Node, Callable]:
    """The functions of the nodes that are `provided`, whose tests may be `assured` to hold."""
    given = dict(values)

    def choose(new: Array, *, holds: Node, written: Node, zero: Node | None) -> Array:
        guards = {written: functools.partial(guarded_root, 0.5)} if zero else {}
        whole = lambda: new + evaluate([zero], dict(given))[0] if zero else new
        fallback = lambda: evaluate([written], dict(given), guards)[0]
        return whole() if assured else jax.lax.cond(given[holds], whole, fallback)

    return {v: functools.partial(choose, **v.params) for v in plan.provided}


def rewritten(
    plan: Plan,
    values: dict[Node, Any],
    added: Added,
    sound: tuple,
    finite: bool,
    in_cones: bool,
    with_terms: bool,
    others: Mapping[Node, Callable],
) -> Array:
    """The lifted L, with these functions for `others` of its nodes. `values` is filled in.

    A term has moved to a set, and counts only `with_terms`. Until it is `in_cones`, a cone form has
    the variables of the dual form.
    """
    couplings, supports = [], {}

    def replace(lift: Lift, sound: Array | None, u: Array) -> Array:
        form, is_cone = lift.form, in_cones and lift.form.name == "cone"
        zero = jnp.zeros(lift.node.shape if is_cone else (), u.dtype)

        def lifted() -> tuple[Array, Array]:
            if form.name == "term":
                return jnp.zeros(lift.node.shape, u.dtype), zero
            p, q = tree.map(lambda v: v.astype(u.dtype), added.of(plan, lift))
            if form.kind.weighted:
                return jnp.zeros(lift.node.shape, u.dtype), jnp.sum(q * argument(lift, u, finite))
            if is_cone:
                return zero, prices.support(lift.node, argument(lift, u, finite), q)
            if form.name != "epigraph":
                return form.kind.support(argument(lift, u, finite), q), zero
            t, excess = form.kind.epigraph(argument(lift, u, finite), p)
            return t, jnp.sum(q * excess)

        written = lambda: (form.kind.value(u), zero)
        t, coupling = lifted() if sound is None else jax.lax.cond(sound, lifted, written)
        if is_cone:
            supports[lift.node] = coupling
        else:
            couplings.append(orientation(lift.node) * coupling)
        return t

    instead = {
        lift.node: functools.partial(replace, lift, flag)
        for lift, flag in zip(plan.lifts, sound, strict=True)
        if not (with_terms and lift.form.name == "term")
    }
    (value,) = evaluate([plan.output], values, {**(plan.guards or {}), **others, **instead})
    if supports:
        couplings.append(prices.coupling(plan.above, values, plan.prices, supports))
    return (value + sum(couplings)).astype(plan.output.dtype)

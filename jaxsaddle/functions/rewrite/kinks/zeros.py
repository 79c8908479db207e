"""Entries that an `abs` or a norm holds at zero, and that its dual form leaves a rounding off."""

from typing import Any

import jax
import jax.numpy as jnp

from ...._util import tree
from ....core.problem import Point
from ....core.solution import Solution
from ...graph import Node
from .forms import Added, pull_back
from .plan import Plan
from .start import weights_of


def proved_zeros(
    plan: Plan, values: dict[Node, Any], own: Point, added: Added, sound: tuple, solution: Solution
) -> Point:
    """The entries of `own` that the multipliers prove to be zero, and that are so nearly."""
    zero = {v: jnp.zeros(v.shape, bool) for side in plan.variables for v in side}
    small = jnp.maximum(jnp.finfo(tree.dtype(own)).eps ** 0.5, 10 * solution.residual)
    small *= 1 + tree.largest(own)
    for lift, is_sound in zip(plan.lifts, sound, strict=True):
        if lift.leaf is None or lift.form.name == "term":
            continue
        inside = lift.form.kind.vanishes(added.of(plan, lift)[1], lift.form.name != "dual")
        if inside is not None:
            weight = weights_of(plan, values, (lift,))[lift.node]
            counts = jnp.expand_dims(weight > 0, range(weight.ndim, inside.ndim)) & inside
            proved = pull_back(lift, values, counts) > 0
            proved &= jnp.abs(values[lift.leaf]) <= small
            zero[lift.leaf] |= proved & solution.success & (is_sound is None or is_sound)
    return jax.tree.unflatten(jax.tree.structure(own), zero.values())

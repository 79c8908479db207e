"""Learning ty: each row's dual motion over the motion of its activity, held within its sides.

The activity of a binding row stays on its side, so the row gets a large step; the multiplier of
an idle row stays at zero, so it gets a small one. Everything here is in equilibrated units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# Floors under the two motions, as shares of the mean motion of multipliers and of activities.
DUAL_FLOOR, PRIMAL_FLOOR = 2e-3, 5e-4
# An activity that moved by fewer units in the last place of its terms has only been rounded.
NOISE = 400.0
# All steps lean towards the larger of the primal and dual residuals, by this power of their ratio.
LEAN, MOST_IMBALANCE = 0.1, 1e6
# A restart goes this share of the way to the new ty, in logarithms, and no further than a factor.
MIX, MOST_CHANGE = 0.7, 100.0
# After this many steps the share is smaller: a hard program's ty would swing to and fro.
LATE, LATE_MIX = 200, 0.5


class Evidence(NamedTuple):
    """What an epoch showed. All but `imbalance` have an entry for each row."""

    dual: Array  # how far the multiplier moved
    held: Array  # how far the activity, held within the sides, moved
    activity: Array  # how far the activity moved
    terms: Array  # the sum of the sizes of the activity's terms
    imbalance: Array  # ‖y‖·‖primal residual‖ over ‖x‖·‖dual residual‖


def change(ty: Array, seen: Evidence, live: Array, steps: Array) -> Array:
    """The factor by which each step changes. Only `live` rows count towards the means."""
    count = jnp.maximum(jnp.sum(live), 1)
    dual_mean, activity_mean = (
        jnp.sum(jnp.abs(v) * live) / count for v in (seen.dual, seen.activity)
    )
    dual = jnp.maximum(jnp.abs(seen.dual), DUAL_FLOOR * dual_mean)
    primal = jnp.maximum(jnp.abs(seen.held), PRIMAL_FLOOR * activity_mean)
    primal = jnp.maximum(primal, NOISE * jnp.finfo(ty.dtype).eps * seen.terms)
    lean = jnp.clip(seen.imbalance, 1 / MOST_IMBALANCE, MOST_IMBALANCE) ** LEAN
    mix = jnp.where(steps > LATE, LATE_MIX, MIX).astype(ty.dtype)
    factor = (jnp.where(jnp.isnan(lean), 1, lean) * dual / (primal * ty)) ** mix
    # Where neither moved there is nothing to learn.
    return jnp.where(jnp.isnan(factor), 1, jnp.clip(factor, 1 / MOST_CHANGE, MOST_CHANGE))

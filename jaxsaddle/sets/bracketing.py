"""Finding, in a few cheap passes, most of the bounds that a knapsack's projection lies on.

The projection is u(λ) = clip(v − λ·step·normal), at the λ where ⟨normal, u(λ)⟩ falls to the offset.
Safeguarded Newton steps (Cominetti, Mascarenhas and Silva, 2014) bracket that λ. An entry that is
on one bound at both ends of the bracket is there in the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int8

from .._util.inline import where
from .._util.sums import row_sums
from .base import divide, retreat
from .box import clip

# There are this many passes at most. What they leave open is only slower to settle.
PASSES = 24
# A λ is an end of the bracket if its sum misses the offset by this many roundings.
CLEAR = 32


class _Bracket(NamedTuple):
    low: Array
    high: Array
    level: Array  # the λ to try next
    was_near: Array  # whether the last one all but met the offset
    going: Array
    passes: Array


def sure_sides(
    v: Array, step: Array, lower: Array, upper: Array, normal: Array, offset: Array
) -> Int8[Array, "*rows n"]:
    """−1 or 1 for an entry that is surely at its lower or upper bound, and else 0.

    Some entry of each row gets a zero, if the set is not empty.
    """
    push, eps = step * normal, jnp.finfo(v.dtype).eps
    roots = divide(v, push)
    least, most = roots.min(-1, keepdims=True), roots.max(-1, keepdims=True)
    middle = lambda low, high: jnp.maximum(low, least) / 2 + jnp.minimum(high, most) / 2

    def narrow(old: _Bracket) -> _Bracket:
        aim = retreat(v, old.level, push)
        terms, loose = normal * clip(aim, lower, upper), (aim > lower) & (aim < upper)
        height, size, slope = row_sums(terms, jnp.abs(terms), where(loose, normal * push, 0))
        excess, margin = height - offset, CLEAR * eps * size
        low = where(excess > margin, old.level, old.low)
        high = where(excess < -margin, old.level, old.high)
        # It aims past the root, so that the bracket closes from both sides.
        level = old.level + (excess + where(excess > 0, 2, -2) * margin) / slope
        level = where((level > low) & (level < high), level, middle(low, high))
        near = jnp.abs(excess) <= 4 * margin
        going = old.going & ~(near & old.was_near) & (level > low) & (level < high)
        return _Bracket(low, high, where(going, level, old.level), near, going, old.passes + 1)

    far, no = jnp.full_like(least, jnp.inf), jnp.zeros_like(least, bool)
    start = _Bracket(-far, far, middle(-far, far), no, ~no, jnp.int32(0))
    end = jax.lax.while_loop(lambda old: old.going.any() & (old.passes < PASSES), narrow, start)
    first, last = retreat(v, end.low, push), retreat(v, end.high, push)
    above, below = (first > upper) & (last > upper), (first < lower) & (last < lower)
    return above.astype(jnp.int8) - below.astype(jnp.int8)

"""A `lax.while_loop` that is quick to compile."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Carry = TypeVar("Carry")


def while_flagged(
    going: Callable[[Carry], Array], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`, for a large body and a condition that reads one entry of the carry.

    XLA takes such an entry for a counter. To learn the number of rounds it copies all that the
    entry depends on, again in every pass, which can be a third of the time of compiling. It does
    not try if the condition reads two entries, so this one reads a flag as well, which stays true.
    """

    def round(carry: tuple[Carry, Array]) -> tuple[Carry, Array]:
        return body(carry[0]), carry[1] | going(carry[0])

    return jax.lax.while_loop(lambda c: going(c[0]) & c[1], round, (start, jnp.array(True)))[0]

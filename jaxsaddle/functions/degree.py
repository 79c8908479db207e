"""Reading from a jaxpr whether L is a polynomial, and of which degree."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, Literal


class Degree(NamedTuple):
    """Upper bounds, which are infinite for anything but a polynomial."""

    x: float = 0
    y: float = 0
    total: float = 0


CONSTANT, UNKNOWN = Degree(), Degree(math.inf, math.inf, math.inf)

# These are affine in all their operands together, save for the operands that index or choose.
_AFFINE = {
    **dict.fromkeys(
        """add add_any broadcast_in_dim concatenate convert_element_type copy cumsum neg pad
        reduce_sum reshape reshard rev sharding_constraint slice split squeeze stack sub tile
        transpose unstack""".split(),  # noqa: SIM905
        slice(0),
    ),
    **dict.fromkeys(("div", "dynamic_slice", "gather"), slice(1, None)),
    "dynamic_update_slice": slice(2, None),
    "scatter-add": slice(1, 2),
    "select_n": slice(1),
}
_PRODUCTS = "mul", "dot_general", "conv_general_dilated"


def degrees(jaxpr: Jaxpr, inputs: Sequence[Degree]) -> list[Degree]:
    """Those of the outputs, given those of the inputs."""
    known: dict[Any, Degree] = dict(zip(jaxpr.invars, inputs, strict=True))
    of = lambda v: CONSTANT if isinstance(v, Literal) else known.get(v, CONSTANT)
    for eqn in jaxpr.eqns:
        operands = list(map(of, eqn.invars))
        if not any(d.total for d in operands):
            continue
        if eqn.primitive.name == "jit":
            found = degrees(eqn.params["jaxpr"].jaxpr, operands)
        else:
            found = [_degree(eqn, operands)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, found, strict=True))
    return list(map(of, jaxpr.outvars))


def _degree(eqn: Any, operands: list[Degree]) -> Degree:
    name = eqn.primitive.name
    # A cast to another dtype rounds, and one to integers is a staircase.
    if name == "convert_element_type" and eqn.invars[0].aval.dtype != eqn.outvars[0].aval.dtype:
        return UNKNOWN
    if name in _AFFINE and not any(d.total for d in operands[_AFFINE[name]]):
        return Degree(*map(max, zip(*operands, strict=True)))
    if name in _PRODUCTS and eqn.outvars[0].aval.dtype == eqn.invars[0].aval.dtype:
        return Degree(*map(sum, zip(*operands, strict=True)))
    power = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)
    return Degree(*(power * d for d in operands[0])) if power and power > 0 else UNKNOWN

"""Reading from a jaxpr whether L is a polynomial, and of which degree."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from .._backend.jaxprs import scan_counts
from .._backend.sharding import automatic, explicit_mesh
from ..core.problem import Point
from .function import AbstractFunction


class Degree(NamedTuple):
    """Upper bounds, which are infinite for anything but a polynomial."""

    x: float = 0
    y: float = 0
    total: float = 0


CONSTANT, UNKNOWN = Degree(), Degree(math.inf, math.inf, math.inf)

# These are affine in all their operands together, save for the operands that index or choose.
_AFFINE = {
    **dict.fromkeys(
        """add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
        fft imag neg pad real reduce_sum reduce_window_sum reshape reshard rev sharding_constraint
        slice split squeeze stack sub tile transpose unstack""".split(),  # noqa: SIM905
        slice(0),
    ),
    **dict.fromkeys(("div", "dynamic_slice", "gather"), slice(1, None)),
    "dynamic_update_slice": slice(2, None),
    "scatter-add": slice(1, 2),
    **dict.fromkeys(("select_n", "triangular_solve"), slice(1)),
}
_PRODUCTS = "mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"
_ARRAYS = lambda leaf: eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def degree_of(function: AbstractFunction, start: Point) -> Degree:
    """That of the function if its premise holds."""
    if explicit_mesh((function, start)) is not None:  # Shapes alone would not trace.
        return _traced(function, start)
    leaves, structure = jax.tree.flatten((function, start))
    form = (jax.ShapeDtypeStruct(v.shape, v.dtype) if eqx.is_array(v) else v for v in leaves)
    return _remembered(structure, tuple(form))


@functools.lru_cache(64)
def _remembered(structure: Any, leaves: tuple) -> Degree:
    return _traced(*jax.tree.unflatten(structure, leaves))


def _traced(function: AbstractFunction, point: Point) -> Degree:
    data, static = eqx.partition(function, _ARRAYS)

    @automatic
    def value(point: Point, data: AbstractFunction) -> Array:
        return eqx.combine(data, static).granted()(*point)

    kinds = Degree(1, 0, 1), Degree(0, 1, 1), Degree()
    inputs = [d for d, v in zip(kinds, (*point, data), strict=True) for _ in jax.tree.leaves(v)]
    return degrees(jax.make_jaxpr(value)(point, data).jaxpr, inputs)[0]


def degrees(jaxpr: Jaxpr, inputs: Sequence[Degree]) -> list[Degree]:
    """Those of the outputs, given those of the inputs."""
    known: dict[Any, Degree] = dict(zip(jaxpr.invars, inputs, strict=True))
    of = lambda v: CONSTANT if isinstance(v, Literal) else known.get(v, CONSTANT)
    for eqn in jaxpr.eqns:
        operands = list(map(of, eqn.invars))
        if not any(d.total for d in operands):
            continue
        known.update(zip(eqn.outvars, _outputs(eqn, operands), strict=True))
    return list(map(of, jaxpr.outvars))


def _highest(*found: Degree) -> Degree:
    return Degree(*map(max, zip(*found, strict=True)))


def _outputs(eqn: Any, operands: list[Degree]) -> list[Degree]:
    name, params = eqn.primitive.name, eqn.params
    if name == "jit":
        return degrees(params["jaxpr"].jaxpr, operands)
    if name == "cond" and not operands[0].total:
        branches = [degrees(branch.jaxpr, operands[1:]) for branch in params["branches"]]
        return [_highest(*found) for found in zip(*branches, strict=True)]
    if name == "scan":
        return _scanned(params, operands)
    return [_degree(eqn, operands)] * len(eqn.outvars)


def _scanned(params: dict, operands: list[Degree]) -> list[Degree]:
    """The degrees of the carry rise until they settle. One that passes two may never do so."""
    first, count = scan_counts(params)
    while True:
        found, carry = degrees(params["jaxpr"].jaxpr, operands), operands[first : first + count]
        raised = [d if d.total <= 2 else UNKNOWN for d in map(_highest, carry, found)]
        if raised == carry:
            return carry + found[count:]
        operands = [*operands[:first], *raised, *operands[first + count :]]


def _real(variable: Any) -> Any:
    dtype = variable.aval.dtype
    return jnp.finfo(dtype).dtype if jnp.issubdtype(dtype, jnp.inexact) else dtype


def _degree(eqn: Any, operands: list[Degree]) -> Degree:
    name = eqn.primitive.name
    unknown = Degree(*(math.inf if d else 0 for d in _highest(CONSTANT, *operands)))
    # A cast to another precision rounds, and one to integers is a staircase.
    if name == "convert_element_type" and _real(eqn.invars[0]) != _real(eqn.outvars[0]):
        return unknown
    if name in _AFFINE and not any(d.total for d in operands[_AFFINE[name]]):
        return _highest(*operands)
    if name in _PRODUCTS and eqn.outvars[0].aval.dtype == eqn.invars[0].aval.dtype:
        return Degree(*map(sum, zip(*operands, strict=True)))
    power = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)
    return Degree(*(power * d for d in operands[0])) if power and power > 0 else unknown

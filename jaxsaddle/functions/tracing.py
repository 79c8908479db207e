"""Turning L into a program whose data are arguments.

Arrays that L closes over then stay out of the compiled loop, and can be differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._backend import sharding
from .._backend.jaxprs import Program
from .._backend.precision import full_precision
from ..core.solution import Solution
from . import stops
from .function import AbstractFunction


class Traced(AbstractFunction):
    """L as a function of (x, y) alone, with every array it reads as a leaf."""

    constants: list
    args: list
    program: Program = eqx.field(static=True)
    outputs: Any = eqx.field(static=True)

    @property
    def jaxpr(self) -> Any:
        return self.program.jaxpr

    def with_aux(self, x: PyTree, y: PyTree) -> tuple[Array, PyTree]:
        inputs = [*jax.tree.leaves((x, y)), *self.args]
        results = sharding.evaluate(self.jaxpr, self.constants, inputs)
        return jax.tree.unflatten(self.outputs, results)

    def __call__(self, x: PyTree, y: PyTree) -> Array:
        return self.with_aux(x, y)[0]

    def restore(self, solution: Solution) -> Solution:
        return dataclasses.replace(solution, aux=self.with_aux(solution.x, solution.y)[1])


def has_stops(function: AbstractFunction) -> bool:
    """Whether a `stop_gradient` shapes the gradient of any program in `function`."""
    nodes = jax.tree.leaves(function, is_leaf=lambda node: isinstance(node, Traced))
    return any(stops.has_stops(node.jaxpr) for node in nodes if isinstance(node, Traced))


def trace(
    L: Callable, variables: PyTree, fixed: PyTree, args: tuple, has_aux: bool, order: int = 1
) -> Traced:
    """Trace L at `variables`, the arrays of (x, y); `fixed` holds their other leaves.

    L is traced at every call, so nothing that it reads can be stale. Programs of the same form
    compare equal, and are compiled once. The solve makes the derivative of this `order` vanish.
    """
    data, static = eqx.partition((L, args), eqx.is_array)
    leaves, structure = jax.tree.flatten(data)

    def flat(variables: PyTree, leaves: list) -> tuple[Array, PyTree]:
        function, arguments = eqx.combine(jax.tree.unflatten(structure, leaves), static)
        result = function(*eqx.combine(variables, fixed), *arguments)
        value, aux = _split(result, has_aux)
        return value.astype(jnp.result_type(*jax.tree.leaves(variables))), aux

    with full_precision():
        closed, shapes = sharding.make_jaxpr(flat, variables, leaves)
        constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        varying = [True] * len(jax.tree.leaves(variables)) + [False] * len(leaves)
        jaxpr = stops.relaxed(closed.jaxpr, varying, order)
        traced = Traced(constants, leaves, Program(jaxpr), jax.tree.structure(shapes))
        if not traced.program.has_rules:
            return traced
        gradient = lambda function, variables: jax.grad(lambda z: function(*z))(variables)
        try:
            derivative = sharding.make_jaxpr(gradient, traced, variables)[0]
        except TypeError as error:
            if "float0" not in str(error):
                raise
            raise TypeError(
                "JAX cannot differentiate L, since a function with a rule of its own, such as "
                "`xlogy`, was given integers; pass them as floats, as in `counts.astype(float)`"
            ) from error
    return dataclasses.replace(traced, program=Program(jaxpr, derivative))


def _split(result: Any, has_aux: bool) -> tuple[Array, PyTree]:
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("with `has_aux=True`, `L` must return a pair (value, aux)")
    value, aux = result if has_aux else (result, None)
    if not eqx.is_array_like(value):
        hint = "; for a pair (value, aux) pass `has_aux=True`" if isinstance(value, tuple) else ""
        raise TypeError(f"`L` must return a scalar, not a {type(value).__name__}{hint}")
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(f"`L` must return a scalar, not an array of shape {value.shape}")
    if jnp.iscomplexobj(value):
        raise TypeError("`L` must return a real scalar, not a complex one")
    return value, aux

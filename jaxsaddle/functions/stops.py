"""A `stop_gradient` in L shapes its gradient, and must not hide how that gradient changes.

So it is in Danskin's form of a maximum, ⟨p, r(x)⟩ − g(p) with the best p held fixed. JAX would stop
second derivatives too, which would falsify the curvature and the derivatives of the answer.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from .._backend.jaxprs import equations
from .graph import CALLS, is_library

# Calls whose bodies autodiff sees, and those of them whose operands are simply the body's.
_CALLS = {*CALLS, "shard_map"}
_OPEN = _CALLS | {"scan", "cond"}
# The folders of JAX's transformations and pytrees. Its numerical functions lie in others.
_MACHINERY = [Path(jax.__file__).parent / name for name in ("_src", "_src/interpreters")]


def _identity(rule: Any) -> Primitive:
    """It keeps the name, by which the rules for kinks know it."""
    primitive = Primitive("stop_gradient")
    primitive.def_impl(lambda u: u)
    primitive.def_abstract_eval(lambda u: u)
    mlir.register_lowering(primitive, lambda _, u: [u])
    batching.defvectorized(primitive)
    ad.primitive_jvps[primitive] = lambda primals, tangents: (*primals, rule(*tangents))
    return primitive


# By the number of derivatives that they stop. Each is gone after the first.
_STOPS = _identity(lambda change: change), _identity(lambda change: ad.Zero(jax.typeof(change)))


def _is_users(eqn: JaxprEqn) -> bool:
    """Whether the user's own code called `stop_gradient`, if only through `vmap` or the like."""
    frames: list = eqn.source_info.traceback.frames if eqn.source_info.traceback else []
    places = [k for k, frame in enumerate(frames) if frame.function_name == "stop_gradient"]
    callers = (frame.file_name for frame in frames[max(places, default=len(frames)) + 1 :])
    return not is_library(next((v for v in callers if Path(v).parent not in _MACHINERY), None))


def relaxed(jaxpr: Jaxpr, varying: Sequence[bool], order: int) -> Jaxpr:
    """`jaxpr`, in which what depends on the `varying` inputs is stopped for `order` derivatives.

    A stop on data alone stays. So does a library's, which is there to spare work that would cancel.
    """
    live = {v for v, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    eqns = list[JaxprEqn]()
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        flags = [not isinstance(v, Literal) and v in live for v in eqn.invars]
        if any(flags):
            live.update(eqn.outvars)
            if name == "stop_gradient" and _is_users(eqn):
                eqn = eqn.replace(primitive=_STOPS[order])
            elif name in _OPEN:
                inner = functools.partial(_within, flags if name in _CALLS else None, order)
                params = {key: inner(v) for key, v in eqn.params.items()}
                if any(params[key] is not v for key, v in eqn.params.items()):
                    eqn = eqn.replace(params=params)
        eqns.append(eqn)
    is_same = all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=True))
    return jaxpr if is_same else jaxpr.replace(eqns=eqns)


def _within(varying: Sequence[bool] | None, order: int, value: Any) -> Any:
    """A parameter of an equation, with the programs in it relaxed; itself if nothing changes."""
    if type(value) is tuple:
        parts = tuple(_within(varying, order, v) for v in value)
        return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    body = value if isinstance(value, Jaxpr) else value.jaxpr
    new = relaxed(body, varying or [True] * len(body.invars), order)
    return new if value is body else value if new is body else value.replace(jaxpr=new)


def has_stops(jaxpr: Jaxpr) -> bool:
    """Whether `relaxed` has left a stop, so that the gradient may be the gradient of nothing."""
    return any(eqn.primitive is _STOPS[1] for eqn in equations(jaxpr))

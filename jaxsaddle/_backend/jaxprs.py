"""Reading traced programs, and comparing them by form. JAX goes by identity, and compiles anew."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# The parameters of `custom_jvp` and `custom_vjp` that hold their rules, as new Python objects.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# A constant inside a nested program is compared by its bytes up to this size, else by identity.
COMPARED_BYTES = 2**20


def equations(jaxpr: Jaxpr, without: str | None = None) -> Iterator[JaxprEqn]:
    """Those of `jaxpr` and of each program inside it, `without` those in a scope of that name."""
    waiting, seen = [jaxpr], {id(jaxpr)}
    while waiting:
        for eqn in waiting.pop().eqns:
            if without is not None and without in str(eqn.source_info.name_stack):
                continue
            yield eqn
            for inner in jaxprs_in_params(eqn.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def _terms(eqn: Any) -> int:
    """How many make up each entry of the result of a sum or a matrix product."""
    axes = eqn.params["axes"] if "axes" in eqn.params else eqn.params["dimension_numbers"][0][0]
    return math.prod(eqn.invars[0].aval.shape[k] for k in axes)


def multiply_adds(jaxpr: Jaxpr) -> int:
    """Those of its matrix products, with the body of a loop counted once."""
    products: Any = (eqn for eqn in equations(jaxpr) if eqn.primitive.name == "dot_general")
    return sum(eqn.outvars[0].aval.size * _terms(eqn) for eqn in products)


def longest_sum(jaxpr: Jaxpr) -> int:
    """The most terms that it adds up at once in less than double precision."""
    sums: Any = (e for e in equations(jaxpr) if e.primitive.name in ("reduce_sum", "dot_general"))
    is_coarse = lambda dtype: jax.dtypes.issubdtype(dtype, np.inexact) and dtype.char not in "dD"
    return max((_terms(eqn) for eqn in sums if is_coarse(eqn.outvars[0].aval.dtype)), default=0)


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()  # As later versions of JAX keep them.
    return len(constants), len(carried)


class Program:
    """A jaxpr that equals every other of the same form, to be a static argument of `jit`.

    Its constants are inputs, and no part of its form. Derivative rules are Python functions that
    cannot be compared, so if `has_rules` the caller passes what they trace to as `derivative`.
    """

    def __init__(self, jaxpr: Jaxpr, derivative: ClosedJaxpr | None = None):
        reader = _Reader()
        self.jaxpr, self._form = jaxpr, (reader.jaxpr(jaxpr), reader.value(derivative))
        self.has_rules, self._hash = reader.has_rules, hash(self._form)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._form == other._form

    def __repr__(self) -> str:
        return f"Program({len(self.jaxpr.eqns)} equations)"


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, item: Any):
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.item is other.item


class _Reader:
    def __init__(self) -> None:
        self.has_rules, self._seen = False, dict[int, tuple]()

    def jaxpr(self, jaxpr: Jaxpr) -> tuple:
        if id(jaxpr) in self._seen:
            return self._seen[id(jaxpr)]
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> tuple:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def use(atoms: Any) -> tuple:
            return tuple(
                (a.aval, self.value(np.asarray(a.val))) if isinstance(a, Literal) else numbers[a]
                for a in atoms
            )

        form: list = [define(jaxpr.constvars), define(jaxpr.invars)]
        for eqn in jaxpr.eqns:
            self.has_rules |= not _RULES.isdisjoint(eqn.params)
            params = [(k, self.value(v)) for k, v in eqn.params.items() if k not in _RULES]
            form.append((eqn.primitive, *params, use(eqn.invars), define(eqn.outvars)))
        return self._seen.setdefault(id(jaxpr), (*form, use(jaxpr.outvars)))

    def value(self, value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return self.jaxpr(value.jaxpr), *map(self._constant, value.consts)
        if isinstance(value, Jaxpr):
            return self.jaxpr(value)
        if isinstance(value, tuple | list):
            return type(value), *map(self.value, value)
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return type(value), value

    def _constant(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return _Same(value)
        if isinstance(value, jax.Array):
            plain = value.is_fully_addressable and isinstance(value.dtype, np.dtype)
            if not plain or value.nbytes > COMPARED_BYTES:
                return _Same(value)
        return self.value(np.asarray(value))

"""Sets and terms given by a user's function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .base import AbstractSet, floating, smallest


def as_pytree(fn: Any, name: str) -> Any:
    """A function as a pytree, so that the set can be an argument of `jax.jit`."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, not {fn!r:.60}")
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


def _expose(fn: Callable, args: tuple, *inputs: PyTree) -> Callable:
    """`fn` with any traced values that it reads as leaves, where derivatives can reach them."""
    closed, result = jax.make_jaxpr(lambda *a: fn(*a, *args), return_shape=True)(*inputs)
    own = {id(leaf) for leaf in jax.tree.leaves((fn, args))}
    if not any(isinstance(c, jax.core.Tracer) and id(c) not in own for c in closed.consts):
        return fn
    jaxpr, structure, count = closed.jaxpr, jax.tree.structure(result), len(inputs)

    def evaluate(constants: list, *given: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(given[:count]))
        return jax.tree.unflatten(structure, outputs)

    return jax.tree_util.Partial(evaluate, list(closed.consts))


def _as_arrays(args: tuple) -> tuple:
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, float) else a, args)


def _like(u: PyTree, v: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.asarray(b, floating(a).dtype), v, u)


def _check_result(fn: Callable, v: PyTree, label: str, *args: Any) -> None:
    shapes = lambda tree: jax.tree.map(jnp.shape, tree)
    result = eqx.filter_eval_shape(fn, v, *args)
    structure: Any = jax.tree.structure(v)
    if structure != jax.tree.structure(result) or any(
        jnp.shape(a) != jnp.shape(b)
        for a, b in zip(jax.tree.leaves(result), jax.tree.leaves(v), strict=True)
    ):
        raise ValueError(f"{label} turns a point of shape {shapes(v)} into {shapes(result)}")


class Projection(AbstractSet):
    """The closed convex set on which `fn(v, *args)` is the projection, argmin of ‖u − v‖.

    Args:
        fn: it maps a pytree like the point to another.
        oracle: `oracle(g, *args)` is a point of the set that minimises ⟨g, u⟩. Only
            `GapMaximization` and `duality_gap` need it.
        *args: further arguments of both functions.

    >>> Projection(jnp.minimum, 1.0).project(jnp.array([3.0, 0.5])).tolist()
    [1.0, 0.5]
    """

    fn: Callable
    args: tuple
    oracle: Callable | None

    def __init__(self, fn: Callable, *args: Any, oracle: Callable | None = None):
        self.fn, self.args = as_pytree(fn, "Projection: fn"), _as_arrays(args)
        self.oracle = None if oracle is None else as_pytree(oracle, "Projection: oracle")

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return _like(self.fn(v, *self.args), v)

    def minimize_linear(self, g: PyTree) -> PyTree:
        if self.oracle is None:
            return super().minimize_linear(g)
        return _like(self.oracle(g, *self.args), g)

    def check(self, v: PyTree, name: str) -> None:
        _check_result(self.fn, v, f"{name}: fn of Projection", *self.args)

    def bind(self, v: PyTree) -> AbstractSet:
        return eqx.tree_at(lambda s: s.fn, self, _expose(self.fn, self.args, v))

    @property
    def has_oracle(self) -> bool:
        return self.oracle is not None


class Prox(AbstractSet):
    """The convex term g(u) = `value(u, *args)`, with the proximal map `fn(v, step, *args)`.

    Args:
        fn: argmin over u of g(u) + ‖u − v‖² / (2 step), for a scalar step.
        value: g.
        *args: further arguments of both functions.
        domain: the set on which g is finite, if that is not everywhere.

    >>> ridge = Prox(lambda v, step: v / (1 + step), lambda u: u @ u / 2)
    >>> ridge.project(jnp.array([3.0, 1.0])).tolist()
    [1.5, 0.5]
    """

    fn: Callable
    value_fn: Callable
    args: tuple
    domain: AbstractSet | None

    def __init__(
        self, fn: Callable, value: Callable, *args: Any, domain: AbstractSet | None = None
    ):
        self.fn, self.value_fn = as_pytree(fn, "Prox: fn"), as_pytree(value, "Prox: value")
        if not isinstance(domain, AbstractSet | None):
            raise TypeError(f"Prox: domain must be a set or None, not {domain!r:.60}")
        self.args, self.domain = _as_arrays(args), domain

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        step = smallest(step).astype(jnp.result_type(float, *jax.tree.leaves(v)))
        return _like(self.fn(v, step, *self.args), v)

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return v if self.domain is None else self.domain.confine(v, step)

    def value(self, v: PyTree) -> Array | float:
        dtype = jnp.result_type(float, *jax.tree.leaves(v))
        return jnp.asarray(self.value_fn(v, *self.args), dtype)

    def check(self, v: PyTree, name: str) -> None:
        _check_result(self.fn, v, f"{name}: fn of Prox", jnp.asarray(1.0), *self.args)
        if jnp.shape(eqx.filter_eval_shape(self.value, v)) != ():
            raise ValueError(f"{name}: value of Prox must return a scalar")
        if self.domain is not None:
            self.domain.check(v, name)

    def bind(self, v: PyTree) -> AbstractSet:
        step = jnp.ones((), jnp.result_type(float, *jax.tree.leaves(v)))
        exposed = _expose(self.fn, self.args, v, step), _expose(self.value_fn, self.args, v)
        return eqx.tree_at(lambda s: (s.fn, s.value_fn), self, exposed)

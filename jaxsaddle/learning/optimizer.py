"""The perturbation step as an Optax transformation."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .._util import tree
from ..core.problem import Point
from ..sets import AbstractSet, as_set
from .frame import Frame, pack
from .step import OptimizerState, advance, begin

_USAGE = "opt.update(grads, state, (x, y), value_fn=lambda params: L(*params, batch))"


def optimizer(
    X: PyTree = None, Y: PyTree = None, step_scale: optax.ScalarOrSchedule = 1.0
) -> optax.GradientTransformationExtraArgs:
    """An optimiser for min over x, max over y of L(x, y) that needs no learning rate.

    The parameters are the pair (x, y). Pass plain gradients of L at them, and L itself on the
    same batch as `value_fn`. Each update takes the solver's step at a hidden iterate z,

        η = Π(y + α·ty·∇y L(x, y))     ξ = Π(x − α·tx·∇x L(x, η))     z ← Π(z + τd)

    and moves the parameters to a weighted mean of the points (ξ, η), which lies in the sets. It
    calls `value_fn` for four gradients, and now and then a fifth; `state.evaluations` counts them.
    Whatever a transformation earlier in a chain has added to `grads` is added to all of them.

    Args:
        X, Y: `None` for everything, one set, or a pytree prefix of sets.
        step_scale: a number from 0 to 1, or a schedule of them, that shortens every move.

    >>> import jaxsaddle as js
    >>> L = lambda params: (params[0] - 1) * params[1]
    >>> opt, params = js.optimizer(), (jnp.array(0.0), jnp.array(0.0))
    >>> @jax.jit
    ... def step(params, state):
    ...     updates, state = opt.update(jax.grad(L)(params), state, params, value_fn=L)
    ...     return optax.apply_updates(params, updates), state
    >>> state = opt.init(params)
    >>> for _ in range(200):
    ...     params, state = step(params, state)
    >>> round(float(params[0]), 3)
    1.0
    """
    if not (callable(step_scale) or eqx.is_array_like(step_scale)):
        raise TypeError(f"`step_scale` must be a number or a schedule, not {step_scale!r:.60}")
    if isinstance(step_scale, numbers.Real) and not 0 <= float(step_scale) <= 1:
        raise ValueError(f"`step_scale` must be from 0 to 1, not {step_scale}")

    def pose(params: PyTree) -> tuple[Point, Point, Point]:
        """The sets, the arrays to train in one dtype of at least 32 bits, and the other leaves."""
        arrays, fixed = eqx.partition(_pair(params, "params"), eqx.is_inexact_array)
        if tree.size(arrays) == 0:
            raise ValueError("`params` holds no floating arrays, so there is nothing to train")
        dtype = jnp.result_type(jnp.float32, *(v.dtype for v in jax.tree.leaves(arrays)))
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("`params` must be real; split complex numbers into two parts")
        point = tree.map(lambda v: jnp.asarray(v, dtype), arrays)
        return Point(as_set(X, point.x, "X"), as_set(Y, point.y, "Y")), point, fixed

    def init(params: PyTree) -> OptimizerState:
        sets, point, _ = pose(params)
        dtype = tree.dtype(point)
        frames = Point(Frame.unit(sets.x, point.x, dtype), Frame.unit(sets.y, point.y, dtype))
        return begin(frames, _pack(sets, point)[0])

    def update(
        grads: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value_fn: Callable | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, OptimizerState]:
        if params is None or not callable(value_fn):
            missing = "`params`" if params is None else "a function `value_fn`"
            raise ValueError(f"this optimiser needs {missing}: {_USAGE}")
        sets, point, fixed = pose(params)
        (mean, unpack), (given, _) = _pack(sets, point), _pack(sets, _gradient(grads, point))
        arrays = eqx.filter(_pair(params, "params"), eqx.is_inexact_array)
        keywords = _accepted(value_fn, extra_args)

        def function(point: Point) -> Array:
            own = tree.map(lambda v, like: v.astype(like.dtype), unpack(point), arrays)
            value = value_fn(_like(params, eqx.combine(own, fixed)), **keywords)
            if not eqx.is_array_like(value) or jnp.shape(value) != ():
                raise TypeError(f"`value_fn` must return a scalar, not {eqx.tree_pformat(value)}")
            return jnp.asarray(value, tree.dtype(mean))

        scale = step_scale(state.count) if callable(step_scale) else step_scale
        scale = jnp.clip(jnp.asarray(scale, tree.dtype(mean)), 0, 1)
        sets = Point(*map(_Compiled, sets))
        target, state = advance(function, sets, state, mean, given, scale)
        return _like(params, tree.map(_difference, unpack(target), arrays)), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


class _Compiled(AbstractSet):
    """A set whose maps are traced once a step and, outside `jit`, compiled once in all."""

    space: AbstractSet

    @eqx.filter_jit
    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.space.project(v, step)

    @eqx.filter_jit
    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.space.confine(v, step)

    def admit(self, step: PyTree) -> PyTree:
        return self.space.admit(step)


def _pair(pair: PyTree, name: str) -> Point:
    """Python floats count as arrays, except in an Equinox module, where they are settings."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        found = f"{len(pair)} items" if isinstance(pair, tuple | list) else type(pair).__name__
        raise TypeError(f"`{name}` must be a pair (x, y), x minimised and y maximised, not {found}")
    return tree.map(
        lambda v: jnp.asarray(v) if type(v) is float else v,
        Point(*pair),
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )


def _pack(sets: Point, point: Point) -> tuple[Point, Callable[[Point], Point]]:
    (x, unpack_x), (y, unpack_y) = map(pack, sets, point)
    return Point(x, y), lambda z: Point(unpack_x(z.x), unpack_y(z.y))


def _like(params: PyTree, pair: Point) -> PyTree:
    """`pair` in the kind of container that `params` is."""
    return type(params)(*pair) if hasattr(params, "_fields") else type(params)(pair)


def _gradient(grads: PyTree, like: Point) -> Point:
    given = eqx.filter(_pair(grads, "grads"), eqx.is_inexact_array)
    if tree.map(jnp.shape, given) != tree.map(jnp.shape, like):
        found, wanted = (" ".join(eqx.tree_pformat(tuple(v)).split()) for v in (given, like))
        raise ValueError(f"`grads` must be shaped like `params`, {wanted}, but it is {found}")
    return tree.map(lambda g, v: jnp.asarray(g, v.dtype), given, like)


def _accepted(function: Callable, extra_args: dict) -> dict:
    """The extra arguments that `function` names. The rest are for other links of a chain."""
    names = list(inspect.signature(function).parameters)[1:] if extra_args else []
    return {name: extra_args[name] for name in names if name in extra_args}


def _difference(target: Array, old: Array) -> Array:
    """target − old, rounded so that adding it to `old` cannot pass `target` and leave a box."""
    update = (target - old).astype(old.dtype)
    beyond = jnp.sign(update) * ((old + update).astype(target.dtype) - target) > 0
    return jnp.where(beyond, update * (1 - jnp.finfo(old.dtype).eps), update)

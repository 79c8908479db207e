"""The perturbation step as an Optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from .._backend.precision import full_precision
from .._util import tree
from ..core.problem import Point
from ..sets import AbstractSet
from . import players
from .preconditioner import Preconditioner, pack
from .step import OptimizerState, advance, begin

_USAGE = "opt.update(grads, state, (x, y), value_fn=lambda params: L(*params, batch))"
_USAGE += ". Flax's TrainState passes none; that of jaxsaddle.interop.flax does."


def optimizer(
    X: PyTree = None,
    Y: PyTree = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
    *,
    maximize: players.Keys = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimiser for min over x, max over y of L(x, y) that needs no learning rate.

    The parameters are the pair (x, y). Pass plain gradients of L at them, and L itself on the
    same batch as `value_fn`. Each update takes the solver's step at a hidden iterate z,

        η = Π(y + α·ty·∇y L(x, y))     ξ = Π(x − α·tx·∇x L(x, η))     z ← Π(z + τd)

    and moves the parameters to a weighted mean of the points (ξ, η), which lies in the sets. It
    calls `value_fn` for four gradients, and now and then a fifth; `state.evaluations` counts them.
    Whatever a transformation earlier in a chain has added to `grads` is added to all of them.
    Inside `optax.masked` or `optax.partition`, also pass the whole parameters as `all_params`.

    Args:
        X, Y: `None` for everything, one set, or a pytree prefix of sets.
        step_scale: a number from 0 to 1, or a schedule of them, that shortens every move.
        maximize: if the parameters are a dict or a module, the key of y or a list of keys.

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
    schedule = players.checked_schedule(step_scale, 1)

    def pose(params: PyTree) -> tuple[players.Players, Point, Point, Point]:
        """Where the players are, their arrays, the other leaves, and the sets."""
        where = players.locate(params, maximize)
        arrays, fixed = players.floats(where.split(params, "params"))
        return where, arrays, fixed, players.sets_of(X, Y, players.widened(arrays))

    def init(params: PyTree) -> OptimizerState:
        if players.is_placeholder(params):
            state = begin(Point(0, 0), Point(jnp.zeros(()), None))
            return state._replace(offset=params, start=params, last=params)
        _, arrays, _, sets = pose(params)
        point = players.widened(arrays)
        unit = lambda space, v: Preconditioner.unit(space, v, tree.dtype(point))
        return begin(Point(*map(unit, sets, point)), _pack(sets, point)[0])

    def update(
        grads: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value_fn: Callable | None = None,
        all_params: PyTree = None,
        **extra_args: Any,
    ) -> tuple[PyTree, OptimizerState]:
        if params is None or not callable(value_fn):
            missing = "`params`" if params is None else "a function `value_fn`"
            raise ValueError(f"this optimiser needs {missing}: {_USAGE}")
        where, arrays, fixed, sets = pose(params)
        point = players.widened(arrays)
        given = optax.tree.cast_like(players.gradient(where, grads, arrays), point)
        (mean, unpack), (given, _) = _pack(sets, point), _pack(sets, given)
        keywords = _accepted(value_fn, extra_args)

        def function(point: Point) -> Float[Array, ""]:
            own = where.join(eqx.combine(optax.tree.cast_like(unpack(point), arrays), fixed))
            return jnp.asarray(_evaluate(value_fn, own, all_params, keywords), tree.dtype(mean))

        scale = schedule(state.count, tree.dtype(mean))
        with full_precision():
            target, state = advance(
                function, Point(*map(_Compiled, sets)), state, mean, given, scale
            )
        return where.join(tree.map(players.difference, unpack(target), arrays)), state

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


def _pack(sets: Point, point: Point) -> tuple[Point, Callable[[Point], Point]]:
    (x, unpack_x), (y, unpack_y) = map(pack, sets, point)
    return Point(x, y), lambda z: Point(unpack_x(z.x), unpack_y(z.y))


def _evaluate(value_fn: Callable, params: PyTree, all_params: PyTree, keywords: dict) -> Array:
    """`value_fn` at `params`, with what a mask has hidden taken from `all_params`."""
    params = params if all_params is None else players.unmasked(params, all_params)
    try:
        value = value_fn(params, **keywords)
    except Exception as error:
        if any(map(players.is_masked, jax.tree.leaves(params, is_leaf=players.is_masked))):
            error.add_note("A mask hides parameters from `value_fn`: pass `all_params=params` too.")
        raise
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        raise TypeError(f"`value_fn` must return a scalar, not {eqx.tree_pformat(value)}")
    return value


def _accepted(function: Callable, extra_args: dict) -> dict:
    """The extra arguments that `function` names. The rest are for other links of a chain."""
    names = list(inspect.signature(function).parameters)[1:] if extra_args else []
    return {name: extra_args[name] for name in names if name in extra_args}

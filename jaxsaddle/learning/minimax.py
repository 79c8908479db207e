"""One gradient an update: any Optax optimiser for x, and no learning rate for y."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._util import tree
from ..core.problem import Point
from . import ascent, descent, players
from .skipping import branch, step_when, when

# Update k has about the weight k^RECENCY in the average.
RECENCY = 2


class Sampling:
    """The average and the work each cost a pass over the model, and change slowly."""

    part = 1 / 8  # They are taken after this part of all updates.
    longest = 7  # The average waits for no more updates than this.


class MinimaxState(NamedTuple):
    """The state of `minimax`. It holds arrays alone.

    Attributes:
        count: the updates so far.
        skipped: those that changed nothing because `grads` or `value` was not finite.
        sampled: the number of updates taken when the average last took one in.
        minimizer: the state of x's optimiser.
        maximizer: that of y's.
        average: what `averaged` returns, or `None`.
    """

    count: Int[Array, ""]  # type: ignore[assignment]
    skipped: Int[Array, ""]
    sampled: Int[Array, ""]
    minimizer: optax.OptState
    maximizer: optax.OptState
    average: PyTree


def minimax(
    minimizer: optax.GradientTransformation,
    X: PyTree = None,
    Y: PyTree = None,
    *,
    average: bool = True,
    maximize: players.Keys = None,
    maximizer: optax.GradientTransformation | None = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """An optimiser for min over x, max over y of L(x, y) that takes one gradient an update.

    The parameters are the pair (x, y). Pass plain gradients of L, with no sign turned. x follows
    `minimizer`, and y ascends by steps that are learnt for each entry:

        h ← Π(h + step·∇y L)        y = Π(h + gain·(running mean of ∇y L))

    An update whose `grads` or optional `value` is not finite changes nothing. `value` and other
    keywords of `update` are passed on to `minimizer`.

    Args:
        minimizer: the optimiser that you would train x with, such as `optax.adam(1e-3)`.
        X, Y: `None` for everything, one set, or a pytree prefix of sets.
        average: whether to keep the mean that `averaged` returns, a copy of the parameters.
        maximize: if the parameters are a dict or a module, the key of y or a list of keys.
        maximizer: an optimiser to take for y instead. It is given the gradient of −L.
        step_scale: a factor of y's steps, or a schedule of them.

    >>> import jaxsaddle as js
    >>> L = lambda params: params[0] ** 2 + params[1] * (1 - params[0])  # x² with x ≥ 1
    >>> opt, params = js.minimax(optax.sgd(0.1), Y=js.sets.NonNegative()), (3.0, 0.0)
    >>> @jax.jit
    ... def step(params, state):
    ...     updates, state = opt.update(jax.grad(L)(params), state, params)
    ...     return optax.apply_updates(params, updates), state
    >>> state = opt.init(params)
    >>> for _ in range(2000):
    ...     params, state = step(params, state)
    >>> [round(float(v), 1) for v in js.averaged(state)]
    [1.0, 2.0]
    """
    minimizer = descent.checked(minimizer, "minimizer")
    maximizer = None if maximizer is None else descent.checked(maximizer, "maximizer")
    schedule = players.checked_schedule(step_scale, float("inf"))

    def pose(params: PyTree) -> tuple[players.Players, Point, Point, Point]:
        """Where the players are, their arrays, those in at least 32 bits, and the sets."""
        where = players.locate(params, maximize)
        arrays, _ = players.floats(where.split(params, "params"))
        point = Point(*map(players.widened, arrays))
        return where, arrays, point, players.sets_of(X, Y, point)

    def init(params: PyTree) -> MinimaxState:
        count, skipped, sampled = (jnp.zeros((), jnp.int32) for _ in range(3))
        if players.is_placeholder(params):
            mean = params if average else None
            return MinimaxState(count, skipped, sampled, minimizer.init(params), 0, mean)
        where, arrays, point, sets = pose(params)
        return MinimaxState(
            count,
            skipped,
            sampled,
            _stored(minimizer, where, arrays.y, minimizer.init(arrays.x)),
            ascent.begin(sets.y, point.y) if maximizer is None else maximizer.init(arrays.y),
            where.join(tree.map(jnp.copy, point)) if average else None,
        )

    def update(
        grads: PyTree, state: MinimaxState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, MinimaxState]:
        if params is None:
            raise ValueError("this optimiser needs `params`: opt.update(grads, state, (x, y))")
        where, arrays, point, sets = pose(params)
        g = players.gradient(where, grads, arrays)
        dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(point.y))
        scale = schedule(state.count, dtype)
        taken = state.count - state.skipped + 1
        k, gap = taken.astype(dtype), (taken - state.sampled).astype(dtype)
        due = gap >= jnp.minimum(Sampling.part * k, Sampling.longest)
        era = lambda k: jnp.floor(jnp.log(k) / math.log1p(Sampling.part))
        measure = due & (era(k) > era(k - gap))
        sound, before = _inspect(g, arrays.x, extra_args.get("value"), measure)
        due, span = due & sound, measure * jnp.maximum(gap, Sampling.part * k)

        def descend() -> tuple[PyTree, optax.OptState]:
            inner = _map_copies(minimizer, lambda v: where.split(v, "state").x, state.minimizer)
            dx, inner = descent.step(minimizer, sets.x, g.x, inner, arrays.x, extra_args)
            return dx, _stored(minimizer, where, arrays.y, inner)

        def ascend() -> tuple[PyTree, optax.OptState]:
            if maximizer is not None:
                gy = tree.scale(-1, g.y)
                return descent.step(maximizer, sets.y, gy, state.maximizer, arrays.y, {}, scale)
            gy = optax.tree.cast_like(g.y, point.y)
            y, outer = ascent.advance(sets.y, state.maximizer, gy, work, span, k, scale)
            return tree.map(players.difference, y, arrays.y), outer

        def include() -> PyTree:
            rate = 1 - (1 - gap / k) ** (RECENCY + 1)
            toward = lambda old, v: old + rate.astype(old.dtype) * (v.astype(old.dtype) - old)
            return where.join(tree.map(toward, where.split(state.average, "state"), new))

        dx, inner = step_when(sound, descend, arrays.x, state.minimizer)
        x = optax.apply_updates(arrays.x, dx)  # Inside a `when` this would copy the model.
        work = when(measure, lambda: _inner_product(g.x, x) - before, jnp.zeros((), dtype))
        dy, outer = when(sound, ascend, (optax.tree.zeros_like(arrays.y), state.maximizer))
        new = Point(x, optax.apply_updates(arrays.y, dy))
        return where.join(Point(dx, dy)), MinimaxState(
            count=optax.safe_increment(state.count),
            skipped=state.skipped + ~sound,
            sampled=jnp.where(due, taken, state.sampled),
            minimizer=inner,
            maximizer=outer,
            average=None if state.average is None else when(due, include, state.average),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def averaged(state: PyTree, params: PyTree = None) -> PyTree:
    """The point to evaluate: a mean of `minimax`'s iterates, with the weight k² on update k.

        (x̄, ȳ) ≈ Σ k²·(x_k, y_k) / Σ k²

    It takes in every seventh iterate, and more at first, so it may lag by six updates.
    It is built like the parameters and lies in the sets. Its floats have at least 32 bits.

    Args:
        state: the state of `minimax`, or of any wrapper or chain that holds one.
        params: if given, the mean takes their dtypes, and from them the leaves that are not
            trained: masked ones, and an Equinox model's functions.

    >>> opt, params = js.minimax(optax.sgd(0.5)), (jnp.ones(()), None)
    >>> updates, state = opt.update((jnp.ones(()), None), opt.init(params), params)
    >>> float(js.averaged(state)[0])
    0.5
    """
    is_own = lambda node: isinstance(node, MinimaxState)
    found = list(filter(is_own, jax.tree.leaves(state, is_leaf=is_own)))
    if len(found) != 1:
        raise ValueError(
            f"`state` must hold one state of `js.minimax`, but it holds {len(found)}. "
            "The parameters of `js.optimizer` are an average already."
        )
    mean = found[0].average
    if mean is None:
        raise ValueError("there is no average: the optimiser was made with `average=False`")
    if params is None:
        return mean
    cast = lambda v, like: v.astype(like.dtype) if hasattr(like, "dtype") else v
    return tree.map(cast, players.unmasked(mean, params), params)


def _inspect(g: Point, x: PyTree, value: Any, due: Bool[Array, ""]) -> tuple[Array, Array]:
    """Whether the batch is finite, and ⟨∇x L, x⟩ if that is due.

    The work ⟨∇x L, Δx⟩ is a difference of two such products, so that Δx need not be stored. Since
    the step waits for this one branch, x is read before it is overwritten and needs no copy. Nor
    can the compiler share g² with the minimiser, for which it would store it.
    """
    sound = lambda: tree.all_finite((_inner_product(g, g), value))
    zero = jnp.zeros((), jnp.result_type(jnp.float32, *jax.tree.leaves(x)))
    full = lambda: (sound(), jnp.asarray(_inner_product(g.x, x), zero.dtype))
    return branch(due, full, lambda: (sound(), zero))


def _inner_product(a: PyTree, b: PyTree) -> Float[Array, ""]:
    """On a CPU `vdot` stores no array of products, but it takes no explicitly sharded axis."""
    dot = lambda u, v: jnp.sum(u * v) if any(jax.typeof(u).sharding.spec) else jnp.vdot(u, v)
    return tree.total(tree.map(dot, players.widened(a), players.widened(b)))


def _stored(
    optimizer: optax.GradientTransformation, where: players.Players, y: PyTree, state: PyTree
) -> optax.OptState:
    """The state of x's optimiser, with zeros for y beside each part that is built like x.

    `optax.tree.map_params` can then pair those parts with a tree of shardings or masks.
    """
    return _map_copies(optimizer, lambda x: where.join(Point(x, optax.tree.zeros_like(y))), state)


def _map_copies(
    optimizer: optax.GradientTransformation, function: Callable, state: optax.OptState
) -> optax.OptState:
    """Apply `function` to each part of `state` that is built like the parameters, as a whole."""
    through = functools.partial(optax.tree.map_params, optimizer, is_leaf=lambda _: True)
    try:
        through(lambda part: part, state)
    except (TypeError, ValueError, AttributeError, KeyError):  # It does not support `map_params`.
        return state
    return through(function, state)

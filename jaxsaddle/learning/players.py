"""Finding x and y in the parameters of a training loop, and putting updates in their place."""

import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from .._util import tree
from ..core.problem import Point
from ..sets import as_set

Keys = Hashable | list[Hashable]


class Players(NamedTuple):
    """Where x and y stand in trees that are built like the parameters.

    Attributes:
        split: takes such a tree and its name in errors, and returns its x and y.
        join: the tree that holds a given x and y.
    """

    split: Callable[[PyTree, str], Point]
    join: Callable[[Point], PyTree]


def locate(params: PyTree, maximize: Keys = None) -> Players:
    """Find the players in a pair, under the keys "x" and "y", or by the keys `maximize` of y.

    Entries that `optax.masked` has hidden do not count, so the pair may be one of several entries.
    """
    keys, children, structure = _entries(params)
    shown = [i for i, child in enumerate(children) if not _is_hidden(child)]
    places = _places(params, keys, shown, maximize)

    def entries_of(other: PyTree, name: str) -> list[PyTree]:
        found, entries, _ = _entries(other)
        if found != keys and (len(found), len(keys)) != (2, 2):
            raise TypeError(f"`{name}` must be a pair like `params`, not {_describe(other)}")
        return entries

    def replaced(changes: dict[int, PyTree]) -> PyTree:
        return structure.unflatten([changes.get(i, child) for i, child in enumerate(children)])

    if places is None and len(shown) == 1 < len(children):
        inner = locate(children[place := shown[0]], maximize)
        return Players(
            lambda other, name: inner.split(entries_of(other, name)[place], name),
            lambda pair: replaced({place: inner.join(pair)}),
        )
    if places is None and maximize is not None:
        raise ValueError(f"`maximize` is {maximize!r}, but `params` is {_describe(params)}")
    if places is None:
        raise TypeError(
            f"`params` must be a pair (x, y), x minimised and y maximised, not {_describe(params)}."
            ' In a dict or a module call them "x" and "y", or give the key of y as `maximize=`.'
        )

    def split(other: PyTree, name: str) -> Point:
        entries = entries_of(other, name)
        pick = lambda own: entries[own[0]] if len(own) == 1 else {keys[i]: entries[i] for i in own}
        return Point(*map(pick, places))

    def join(pair: Point) -> PyTree:
        players = zip(places, pair, strict=True)
        return replaced({i: v if len(own) == 1 else v[keys[i]] for own, v in players for i in own})

    return Players(split, join)


def _entries(node: PyTree) -> tuple[list, list[PyTree], Any]:
    """The keys, the children and the structure of the outermost container."""
    found, structure = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)
    label = lambda k: next(getattr(k, a) for a in ("key", "idx", "name") if hasattr(k, a))
    return (
        [label(path[0]) for path, _ in found if path],
        [v for path, v in found if path],
        structure,
    )


def _places(params: PyTree, keys: list, shown: list[int], maximize: Keys) -> Point | None:
    """The positions of the entries of x, and of y."""
    if maximize is not None:
        wanted = maximize if isinstance(maximize, list | tuple) else [maximize]
        if not all(key in keys for key in wanted):
            return None
        return Point(*([i for i, k in enumerate(keys) if (k in wanted) == own] for own in (0, 1)))
    for places in (range(len(keys)), shown):
        names = [keys[i] for i in places]
        if names == ["y", "x"] and not isinstance(params, tuple):
            return Point([places[1]], [places[0]])
        if len(names) == 2 and (isinstance(params, tuple | list) or names in (["x", "y"], [0, 1])):
            return Point([places[0]], [places[1]])
    return None


def _describe(node: PyTree) -> str:
    if isinstance(node, tuple | list):
        return f"{len(node)} items"
    keys = _entries(node)[0]
    return type(node).__name__ + (f" with the keys {keys}" if keys else "")


def is_masked(node: PyTree) -> bool:
    """Whether `node` stands for something that `optax.masked` keeps from an optimiser."""
    return isinstance(node, optax.MaskedNode)


def _is_hidden(node: PyTree) -> bool:
    leaves = jax.tree.leaves(node, is_leaf=is_masked)
    return bool(leaves) and all(map(is_masked, leaves))


def unmasked(masked: PyTree, whole: PyTree) -> PyTree:
    """`masked`, with what is hidden or `None` in it taken from `whole`."""
    absent = lambda node: node is None or is_masked(node)
    return jax.tree.map(lambda v, w: w if absent(v) else v, masked, whole, is_leaf=absent)


def is_placeholder(params: PyTree) -> bool:
    """Whether `optax.tree.map_params` asks which parts of a state are built like parameters."""
    probes: list = []
    optax.tree.map_params(lambda probe: probes.append(probe), lambda v: v, None)
    return type(params) is type(probes[0])


def floats(pair: Point) -> tuple[Point, Point]:
    """The floating arrays and the other leaves. In an Equinox module a float is a setting."""
    pair = tree.map(
        lambda v: jnp.asarray(v) if type(v) is float else v,
        pair,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )
    return eqx.partition(pair, eqx.is_inexact_array)


def widened(arrays: PyTree) -> PyTree:
    """The arrays in one dtype of at least 32 bits."""
    dtype = jnp.result_type(jnp.float32, *(v.dtype for v in jax.tree.leaves(arrays)))
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("`params` must be real; split complex numbers into two parts")
    return tree.map(lambda v: jnp.asarray(v, dtype), arrays)


def sets_of(X: PyTree, Y: PyTree, point: Point) -> Point:
    """The two sets, ready for `point`."""
    if tree.size(point) == 0:
        raise ValueError("`params` holds no floating arrays, so there is nothing to train")
    return Point(as_set(X, point.x, "X"), as_set(Y, point.y, "Y"))


def gradient(players: Players, grads: PyTree, like: Point) -> Point:
    """The two gradients, which must be shaped like the arrays `like`."""
    given = floats(players.split(grads, "grads"))[0]
    if tree.map(jnp.shape, given) != tree.map(jnp.shape, like):
        found, wanted = (" ".join(eqx.tree_pformat(tuple(v)).split()) for v in (given, like))
        raise ValueError(f"`grads` must be shaped like `params`, {wanted}, but it is {found}")
    return given


def difference(target: Float[Array, "*n"], old: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """target − old, rounded so that adding it to `old` cannot pass `target` and leave a box."""
    update = (target - old).astype(old.dtype)
    beyond = jnp.sign(update) * ((old + update).astype(target.dtype) - target) > 0
    return jnp.where(beyond, update * (1 - jnp.finfo(old.dtype).eps), update)


def checked_schedule(step_scale: optax.ScalarOrSchedule, most: float) -> Callable[..., Array]:
    """`step_scale` as a function from a count and a dtype to a number from 0 to `most`."""
    if not (callable(step_scale) or eqx.is_array_like(step_scale)):
        raise TypeError(f"`step_scale` must be a number or a schedule, not {step_scale!r:.60}")
    if isinstance(step_scale, numbers.Real) and not 0 <= float(step_scale) <= most:
        raise ValueError(f"`step_scale` must be from 0 to {most}, not {step_scale}")
    schedule = step_scale if callable(step_scale) else lambda _: step_scale
    return lambda count, dtype: jnp.clip(jnp.asarray(schedule(count), dtype), 0, most)

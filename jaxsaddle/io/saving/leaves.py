"""From the leaves of a pytree to NumPy arrays by name, and back."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .errors import another_problem


def _is_stored(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def named(state: PyTree) -> dict[str, Any]:
    """The leaves that a file holds, in order, by their paths: `['run'].state.best.x`."""
    pairs = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs if _is_stored(leaf)}


def to_numpy(state: PyTree) -> dict[str, np.ndarray]:
    found = named(state)
    if any(isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct) for leaf in found.values()):
        raise TypeError("`state` holds no numbers yet; call `save` outside jit, vmap and grad")
    if not found and jax.tree.leaves(state):
        raise TypeError(f"`state` must be a pytree of arrays, not {type(state).__name__}")
    return {n: np.asarray(jax.random.key_data(v) if _is_key(v) else v) for n, v in found.items()}


def misfit(array: np.ndarray, like: Any) -> str | None:
    """How `array` differs from the leaf that it is to replace, if it does."""
    if _is_key(like):
        like = jax.eval_shape(jax.random.key_data, like)
    wanted = like if hasattr(like, "dtype") else np.asarray(like)
    # A Python number has no width, and comes out of `jit` as an array.
    same_kind = wanted is not like and array.dtype.kind == wanted.dtype.kind
    if array.shape == wanted.shape and (array.dtype == wanted.dtype or same_kind):
        return None
    found, expected = (f"{v.dtype}{list(v.shape)}" for v in (array, wanted))
    widths = array.shape == wanted.shape and array.dtype.kind == wanted.dtype.kind
    advice = "; is `jax_enable_x64` set as it was?" if widths else ""
    return f"is {found} in the file, but {expected} in `like`{advice}"


def _as(array: np.ndarray, like: Any) -> Any:
    """`array` as the kind of thing that `like` is, and where that lies."""
    if not isinstance(like, jax.Array | jax.ShapeDtypeStruct):
        return array if isinstance(like, np.ndarray) else type(like)(array.item())
    if _is_key(like):
        value = jax.random.wrap_key_data(array, dtype=like.dtype)  # type: ignore[arg-type]
    elif like.weak_type and array.ndim == 0:
        value = jnp.full_like(like, array.item())
    else:
        value = array
    # An array that JAX was free to move must stay so.
    return jax.device_put(value, like.sharding if getattr(like, "committed", True) else None)


def from_numpy(arrays: dict[str, np.ndarray], like: PyTree) -> PyTree:
    wanted = named(like)
    for name, leaf in wanted.items():
        if name not in arrays:
            raise another_problem(f"it lacks the leaf `like{name}`")
        if cause := misfit(arrays[name], leaf):
            raise another_problem(f"the leaf `like{name}` {cause}")
    if extra := [name for name in arrays if name not in wanted]:
        raise another_problem(f"it has a leaf `{extra[0]}`, which `like` lacks")

    def fill(path: tuple, leaf: Any) -> Any:
        return _as(arrays[jax.tree_util.keystr(path)], leaf) if _is_stored(leaf) else leaf

    return jax.tree.map_with_path(fill, like)

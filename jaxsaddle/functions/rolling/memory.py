"""Each entry of each array has an address. What only moves entries is applied to the addresses."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._backend.kernel import stored
from ..graph import Node, ancestors

# An array with addresses has at most this many entries.
ADDRESSED = 2**16
# XLA would join more pieces than this again for each use.
FEW_PIECES = 4


def _slice(node: Node, a: np.ndarray) -> np.ndarray:
    starts, limits, strides = (
        node.params[k] for k in ("start_indices", "limit_indices", "strides")
    )
    return a[*map(slice, starts, limits, strides or [1] * a.ndim)]


_MOVES: dict[str, Callable] = {
    **dict.fromkeys(["reshape", "squeeze", "broadcast_in_dim"], lambda v, a: a.reshape(v.shape)),
    "concatenate": lambda v, *arrays: np.concatenate(arrays, v.params["dimension"]),
    "stack": lambda v, *arrays: np.stack(arrays, v.params["axis"]),
    "unstack": lambda v, a: np.take(a, v.index, v.params["axis"]),
    "split": lambda v, a: np.split(a, np.cumsum(v.params["sizes"]), v.params["axis"])[v.index],
    "slice": _slice,
}


def fits(node: Node, most: int) -> bool:
    """Whether it is an array of numbers, with some entries but not more than these."""
    is_number = not jax.dtypes.issubdtype(node.dtype, jax.dtypes.extended)
    return is_number and 0 < math.prod(node.shape) <= most


def is_move(node: Node) -> bool:
    if node.op not in _MOVES or not all(fits(v, ADDRESSED) for v in (node, *node.inputs)):
        return False
    if node.op == "broadcast_in_dim":
        axes = list(node.params["broadcast_dimensions"])
        return math.prod(node.shape) == math.prod(node.inputs[0].shape) and axes == sorted(axes)
    return node.op != "reshape" or node.params["dimensions"] is None


class Memory:
    """The arrays computed so far, laid end to end."""

    def __init__(self) -> None:
        self._arrays, self._starts = list[Any](), [0]
        self._addresses, self._whole = dict[Node, np.ndarray](), dict[Node, Any]()

    def write(self, nodes: list[Node], array: Any) -> None:
        """`array` is the value of one node, or has a row for each."""
        if len(nodes) == 1:
            self._whole[nodes[0]] = array
        if fits(nodes[0], ADDRESSED):
            rows = self._starts[-1] + np.arange(np.size(array)).reshape(-1, *nodes[0].shape)
            self._addresses.update(zip(nodes, rows, strict=True))
            self._arrays.append(array)
            self._starts.append(self._starts[-1] + rows.size)

    def one(self, node: Node) -> Any:
        if node not in self._whole:
            self._whole[node] = self.read([node]).reshape(node.shape)
        return self._whole[node]

    def read(self, nodes: Sequence[Node]) -> Array:
        """The stack of their values."""
        for v in ancestors(nodes, self._addresses):
            self._addresses[v] = _MOVES[v.op](v, *(self._addresses[u] for u in v.inputs))
        wanted, pieces = np.stack([self._addresses[v] for v in nodes]), []
        homes = np.searchsorted(self._starts, wanted.ravel(), "right") - 1
        for k in np.unique(homes):
            xp: Any = jnp if isinstance(self._arrays[k], jax.Array) else np
            flat = xp.asarray(self._arrays[k], nodes[0].dtype).ravel()
            pieces.append(_take(flat, wanted.ravel()[homes == k] - self._starts[k]))
        if not any(isinstance(piece, jax.Array) for piece in pieces):
            pieces = [np.concatenate(pieces)]
        joined = jnp.concatenate(pieces)
        joined = stored(joined, 1) if len(pieces) > FEW_PIECES else joined
        return _take(joined, np.argsort(np.argsort(homes, kind="stable"))).reshape(wanted.shape)


def _take(flat: Any, indices: np.ndarray) -> Any:
    if np.all(np.diff(indices) == 1):
        return flat[indices[0] : indices[-1] + 1]
    return flat[indices.astype(np.int32)]

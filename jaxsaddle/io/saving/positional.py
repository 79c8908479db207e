"""The files of `eqx.tree_serialise_leaves`, in which release 0.1.0 stored: arrays with no names."""

from collections.abc import Callable
from typing import IO

import numpy as np
from jaxtyping import PyTree

from . import leaves
from .archive import DAMAGE
from .errors import another_problem, truncated

MAGIC = np.lib.format.MAGIC_PREFIX


def read(file: IO[bytes]) -> list[np.ndarray]:
    arrays: list[np.ndarray] = []
    while file.read(1):
        file.seek(-1, 1)
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
        except DAMAGE:
            raise truncated(f"at leaf {len(arrays) + 1}") from None
        arrays.append(array.view("bfloat16") if array.dtype == "V2" else array)
    return arrays


def _fill(arrays: list[np.ndarray], like: PyTree) -> PyTree:
    wanted = leaves.named(like)
    for array, (name, leaf) in zip(arrays, wanted.items(), strict=False):
        if cause := leaves.misfit(array, leaf):
            raise another_problem(f"the leaf `like{name}` {cause}")
    if len(arrays) < len(wanted):
        raise truncated(f"it ends after {len(arrays)} of the {len(wanted)} leaves of `like`")
    if len(arrays) > len(wanted):
        raise another_problem(f"it has {len(arrays)} leaves, and `like` {len(wanted)}")
    return leaves.from_numpy(dict(zip(wanted, arrays, strict=True)), like)


def restore(arrays: list[np.ndarray], like: PyTree) -> tuple[PyTree, PyTree, Callable]:
    return like, _fill(arrays, like), lambda state: state

"""The files of `eqx.tree_serialise_leaves`, in which release 0.1.0 stored: arrays with no names."""

from typing import IO

import jax
import numpy as np
from jaxtyping import PyTree

from ...core.run import Run
from . import fingerprint, leaves, rewritten
from .archive import DAMAGE
from .errors import LoadError, another_problem, truncated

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


def _is_run(node: object) -> bool:
    return isinstance(node, Run)


def restore(arrays: list[np.ndarray], like: PyTree, same_data: bool) -> PyTree:
    """`like` filled with `arrays`: as it is, or else as 0.1.0 would have built it."""
    nodes, structure = jax.tree.flatten(like, is_leaf=_is_run)
    changed = [bool(fingerprint.runs(node)) and rewritten.is_rewritten(node) for node in nodes]
    try:
        state, changed = _fill(arrays, like), [False] * len(nodes)
    except LoadError:
        if not any(changed):
            raise
        earlier = [rewritten.as_stored(n) if c else n for n, c in zip(nodes, changed, strict=True)]
        for i in np.flatnonzero(changed):
            at = len(leaves.named(earlier[:i]))
            arrays = arrays[:at] + rewritten.with_kept_sets(arrays[at:], nodes[i], earlier[i])
        state = _fill(arrays, like := jax.tree.unflatten(structure, earlier))
    fingerprint.check(state, {}, like if same_data else state)
    loaded = zip(jax.tree.leaves(state, is_leaf=_is_run), nodes, changed, strict=True)
    return jax.tree.unflatten(
        structure, [rewritten.resumed(a, b) if c else a for a, b, c in loaded]
    )

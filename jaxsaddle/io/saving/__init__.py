"""`save` and `load`: the state of a solve or of an optimiser, in a file."""

import contextlib
import os
from pathlib import Path
from typing import IO

from jaxtyping import PyTree

from ..atomic import replacing
from . import archive, fingerprint, leaves, positional
from .errors import LoadError

__all__ = ["LoadError", "load", "save"]


def save(path: str | os.PathLike | IO[bytes], state: PyTree) -> None:
    """Write the arrays and numbers of `state` by name, in a file that appears whole or not at all.

    Args:
        path: where to write, or an open binary file.
        state: a `Run`, an optimiser's state, or any pytree that holds them. Functions, strings and
            static fields are not written.

    >>> import io, jaxsaddle as js
    >>> begin = lambda: js.init(lambda x, y: (x - 1) * y, 0.0, 0.0)
    >>> js.save(file := io.BytesIO(), js.step(begin(), 1))
    >>> run = js.load(io.BytesIO(file.getvalue()), begin())
    >>> round(float(js.step(run, 1000).solution.x), 3)
    1.0
    """
    arrays, prints = leaves.to_numpy(state), fingerprint.of_runs(state)
    target = (
        replacing(path) if isinstance(path, str | os.PathLike) else contextlib.nullcontext(path)
    )
    with target as file:
        archive.write(file, arrays, prints)


def load(path: str | os.PathLike | IO[bytes], like: PyTree, *, same_data: bool = True) -> PyTree:
    """Read what `save` wrote, or `eqx.tree_serialise_leaves` under any release.

    Args:
        path: the file, or an open binary one.
        like: a state that is built as the saved one was, such as a fresh `js.init(...)`. It gives
            the structure, the functions and the devices; the file gives every array and number.
        same_data: refuse a `Run` whose problem has other numbers than that of `like`. Arrays of
            `like` that are all zero or only shapes are never compared.

    Raises:
        LoadError: a `ValueError` that says whether the file is truncated, of another problem or of
            a later version.
        OSError: if the file cannot be opened.

    >>> import io
    >>> js.save(file := io.BytesIO(), {"weights": jnp.ones(2), "round": 7})
    >>> state = js.load(io.BytesIO(file.getvalue()), {"weights": jnp.zeros(2), "round": 0})
    >>> state["weights"].tolist(), state["round"]
    ([1.0, 1.0], 7)
    """
    try:
        with _opened(path) as file:
            head = file.read(len(positional.MAGIC))
            file.seek(-len(head), os.SEEK_CUR)
            if head == positional.MAGIC:
                return positional.restore(positional.read(file), like, same_data)
            if not (archive.MAGIC.startswith(head[:4]) or positional.MAGIC.startswith(head)):
                raise LoadError("is not a saved state")
            arrays, prints = archive.read(file)
        state = leaves.from_numpy(arrays, like)
        fingerprint.check(state, prints, like if same_data else state)
        return state
    except LoadError as error:
        name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", "The file")
        raise LoadError(f"{name} {error}") from None


def _opened(path: str | os.PathLike | IO[bytes]) -> contextlib.AbstractContextManager[IO[bytes]]:
    if not isinstance(path, str | os.PathLike):
        if not hasattr(path, "read"):
            raise TypeError(f"`path` must be a path or an open file, not {type(path).__name__}")
        return contextlib.nullcontext(path)
    equinox = Path(f"{os.fspath(path)}.eqx")  # Equinox adds this to a name with no suffix.
    return open(equinox if not os.path.exists(path) and equinox.is_file() else path, "rb")

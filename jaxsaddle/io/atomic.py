"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def is_device(path: Path) -> bool:
    """Whether this is a pipe, a terminal, or the file to which standard output or error goes."""
    if not path.is_file():
        return path.exists()
    return _descriptor(path) is not None


def _descriptor(path: Path) -> int | None:
    for descriptor in 1, 2:
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A draft that takes the place of `path` once it is on the disk. A failure leaves no trace."""
    try:
        if is_device(Path(path)):  # Replacing it would lose what else is written there.
            descriptor = _descriptor(Path(path))
            with open(descriptor or path, "wb", closefd=descriptor is None) as device:
                yield device
            return
        target = Path(os.path.realpath(path))  # Keep a symbolic link.
        draft = target.with_name(f".jaxsaddle-{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None

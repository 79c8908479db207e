"""From a path or a stream to lines of text: unpacking, encodings and the size limits."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, cast

from .errors import MpsError

Source = str | os.PathLike | IO[Any]

MAX_BYTES = 2**31
MAX_LINE_LENGTH = 2**16
GUESSED_ENCODINGS = "cp1252", "latin-1"  # For what is not UTF-8. The second decodes anything.

_CHUNK = 2**20
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_NOT_TEXT = {
    "\0": "a zero byte: this is not a text file",
    "\x1b": "an escape character: remove the terminal's colour codes",  # They would change names.
}
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7z"}


def name_of(source: Source) -> str:
    """What messages call the source."""
    if isinstance(source, str | os.PathLike):
        name = "<stdin>" if source == "-" else os.fsdecode(source)
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "<stream>"))
    else:
        raise TypeError(f"path must be a path, '-' or an open file, not {type(source).__name__}.")
    return name if name.isprintable() else repr(name)


@contextmanager
def open_text(
    source: Source, encoding: str | None, max_bytes: int, max_line_length: int
) -> Iterator[io.TextIOWrapper]:
    """The source as seekable text that is known to decode and to keep to the limits.

    One pass that stores nothing checks all that, so an oversized file costs no memory.
    """
    with ExitStack() as stack:
        stream = _unpacked(_seekable(source, max_bytes, stack), max_bytes, stack)
        try:
            text = _decoded(stream, encoding, max_bytes, max_line_length)
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise MpsError(f"the file is damaged or cut short ({error})") from None
        yield stack.enter_context(text)


def _too_large(max_bytes: int, line: int = 0) -> MpsError:
    return MpsError(
        f"the file is over the limit of {max_bytes:,} bytes unpacked; "
        "raise max_bytes (--max-bytes) to read it",
        line,
    )


def _seekable(source: Source, max_bytes: int, stack: ExitStack) -> IO[bytes]:
    """The source's bytes. Pipes and the caller's streams are copied, to be read more than once."""
    stream: IO[Any]
    if source == "-":
        if sys.stdin is None:
            raise MpsError("standard input is closed")
        stream = getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(source, str | os.PathLike):
        stream = stack.enter_context(open(source, "rb"))  # noqa: SIM115
        if stream.seekable():
            return stream
    else:
        stream = source
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(64 * _CHUNK))  # noqa: SIM115
    while chunk := stream.read(_CHUNK):
        copy.write(chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else chunk)
        if copy.tell() > max_bytes:
            raise _too_large(max_bytes)
    copy.seek(0)
    return copy


def _unpacked(stream: IO[bytes], max_bytes: int, stack: ExitStack) -> IO[bytes]:
    head = stream.read(6)
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    for magic, unpack in _UNPACKERS.items():
        if head.startswith(magic):
            return stack.enter_context(unpack(stream))
    for magic, kind in _OTHER_ARCHIVES.items():
        if head.startswith(magic):
            raise MpsError(f"this is a {kind} archive; unpack it, or use gzip, bzip2 or xz")
    if size > max_bytes:
        raise _too_large(max_bytes)
    return stream


def _encodings(head: bytes, given: str | None) -> list[str]:
    """The encodings to try, given the first four bytes. A byte-order mark settles it."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if head.startswith(codecs.BOM_UTF8):
        return ["utf-8-sig"]
    if given is not None:
        return [given]
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return ["utf-16-le"]
    if zeros == [True, False, True, False]:
        return ["utf-16-be"]
    return ["utf-8", *GUESSED_ENCODINGS]


def _decoded(
    stream: IO[bytes], given: str | None, max_bytes: int, max_line_length: int
) -> io.TextIOWrapper:
    encodings = _encodings(stream.read(4), given)
    for encoding in encodings:
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding)
        try:
            _check_limits(text, max_bytes, max_line_length)
        except UnicodeError:
            text.detach()
        else:
            return text
    raise MpsError(f"the file is not valid {encodings[0].removesuffix('-sig')} text")


def _check_limits(text: io.TextIOWrapper, max_bytes: int, max_line_length: int) -> None:
    line, unfinished = 1, 0  # The current line, and how much of it earlier chunks held.
    while chunk := text.read(_CHUNK):
        start = -unfinished
        while len(chunk) - start > max_line_length:
            end = chunk.rfind("\n", max(start, 0), start + max_line_length + 1)
            if end < 0:
                raise MpsError(
                    f"the line is over the limit of {max_line_length:,} characters; "
                    "raise max_line_length (--max-line-length) to read it",
                    line + chunk.count("\n", 0, max(start, 0)),
                )
            start = end + 1
        for character, cause in _NOT_TEXT.items():
            if (at := chunk.find(character)) >= 0:
                raise MpsError(cause, line + chunk.count("\n", 0, at))
        last = chunk.rfind("\n")
        unfinished = len(chunk) - last - 1 if last >= 0 else unfinished + len(chunk)
        line += chunk.count("\n")
        if cast(IO[bytes], text.buffer).tell() > max_bytes:
            raise _too_large(max_bytes, line)

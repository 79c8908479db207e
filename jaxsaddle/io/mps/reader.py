"""`read_mps`: a file's text, its records, their arrays, and the program."""

import io
import warnings
from typing import Literal

from ...programs.program import LinearProgram, QuadraticProgram
from .errors import MpsError, MpsWarning, located, quoted
from .model import Model, assemble
from .parser import parse
from .source import GUESSED_ENCODINGS, MAX_BYTES, MAX_LINE_LENGTH, Source, name_of, open_text

Format = Literal["auto", "free", "fixed"]


def read_mps(
    path: Source,
    *,
    maximize: bool | None = None,
    format: Format = "auto",
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    max_line_length: int = MAX_LINE_LENGTH,
) -> LinearProgram | QuadraticProgram:
    """Read a linear or quadratic program from an MPS or QPS file.

    The program is `min cᵀx + ½xᵀQx + offset` (or max) subject to `row_lower ≤ Ax ≤ row_upper`
    and `lower ≤ x ≤ upper`, in float64, with the file's row and column names.

    Args:
        path: A path, `"-"` for standard input, or an open file. Compression (gzip, bzip2, xz)
            and the encoding are told from the content.
        maximize: The sense, in place of the file's. Some writers, such as GLPK, record none.
        format: `"free"`, `"fixed"`, or `"auto"` to tell them apart.
        encoding: The code page of a file that is in neither UTF-8, UTF-16 nor Latin-1.
        max_bytes: The largest unpacked size to accept.
        max_line_length: The longest line to accept, in characters.

    Raises:
        MpsError: A `ValueError` with the file, the line and the cause.
        OSError: If the file cannot be opened.

    Warns:
        MpsWarning: For whatever is relaxed or ignored, such as integrality.

    Example:
        >>> import io, jaxsaddle as js
        >>> lines = ["ROWS", " N cost", " G need", "COLUMNS", " x cost 3 need 1", "ENDATA"]
        >>> js.read_mps(io.StringIO("\\n".join(lines))).column_names
        ('x',)
    """
    model, quadratic_line = _read(path, maximize, format, encoding, max_bytes, max_line_length)
    arguments = model._asdict()
    Q = arguments.pop("Q")
    try:
        return LinearProgram(**arguments) if Q is None else QuadraticProgram(Q, **arguments)
    except ValueError as error:  # Such as a Q that is not convex.
        raise MpsError(str(error), quadratic_line, name_of(path)) from None


def read_model(
    path: Source,
    *,
    maximize: bool | None = None,
    format: Format = "auto",
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    max_line_length: int = MAX_LINE_LENGTH,
) -> Model:
    """Like `read_mps`, but return plain NumPy and SciPy data, to change or to hand elsewhere."""
    return _read(path, maximize, format, encoding, max_bytes, max_line_length)[0]


def _read(
    path: Source,
    maximize: bool | None,
    format: Format,
    encoding: str | None,
    max_bytes: int,
    max_line_length: int,
) -> tuple[Model, int]:
    """The model, and the line on which Q starts."""
    file = name_of(path)
    if maximize not in (None, True, False):
        raise TypeError(f"maximize must be True, False or None, not {maximize!r}.")
    if format not in ("auto", "free", "fixed"):
        raise ValueError(f"format must be 'auto', 'free' or 'fixed', not {format!r}.")
    for name, value in ("max_bytes", max_bytes), ("max_line_length", max_line_length):
        if not value >= 1:
            raise ValueError(f"{name} must be at least 1, not {value!r}.")
    try:
        io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must name a text encoding, not {encoding!r}.") from None
    try:
        with open_text(path, encoding or None, max_bytes, int(min(max_line_length, 2**62))) as text:
            content = parse(text, format)
        model = assemble(content, maximize)
    except MpsError as error:
        raise MpsError(error.cause, error.line, file) from None
    if not encoding and text.encoding in GUESSED_ENCODINGS:
        for name in model.row_names + model.column_names:
            if not name.isascii():
                advice = "give encoding (--encoding) if that is wrong"
                content.notes["name"] = f"{quoted(name)} is read as Latin-1; {advice}", 0, 1
                break
    for note, line, count in sorted(content.notes.values(), key=lambda note: note[1]):
        more = f" (and {count - 1:,} more like it)" if count > 1 else ""
        warnings.warn(located(note + more, line, file), MpsWarning, stacklevel=3)
    return model, min(content.quadratic.lines[:1], default=0)

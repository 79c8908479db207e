"""What the MPS reader raises and warns with."""


class MpsError(ValueError):
    """A file that cannot be read. It prints as `file, line N: cause`.

    Args:
        cause: what is wrong.
        line: where, counted from 1; 0 for the file as a whole.
        file: the file's name.

    >>> print(js.MpsError("row 'k' is not declared in ROWS", 10, "plan.mps"))
    plan.mps, line 10: row 'k' is not declared in ROWS
    """

    def __init__(self, cause: str, line: int = 0, file: str = "") -> None:
        super().__init__(cause)
        self.cause, self.line, self.file = cause, line, file

    def __str__(self) -> str:
        return located(self.cause, self.line, self.file)


class MpsWarning(UserWarning):
    """Part of a file was dropped, relaxed, or read in one of the ways that solvers differ on.

    >>> import io, warnings
    >>> lines = ["ROWS", " N cost", "COLUMNS", " x cost 1", "BOUNDS", " BV bnd x", "ENDATA"]
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     relaxed = js.read_mps(io.StringIO("\\n".join(lines)))
    >>> caught[0].category is js.MpsWarning
    True
    """


def located(text: str, line: int, file: str) -> str:
    return f"{file}, line {line}: {text}" if line else f"{file}: {text}"


def quoted(text: str) -> str:
    """Text from a file, made short and free of control characters for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")

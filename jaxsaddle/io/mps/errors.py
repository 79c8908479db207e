"""What the MPS reader raises and warns with."""


class MpsError(ValueError):
    """A file that cannot be read. It prints as `file, line N: cause`."""

    def __init__(self, cause: str, line: int = 0, file: str = "") -> None:
        super().__init__(cause)
        self.cause, self.line, self.file = cause, line, file

    def __str__(self) -> str:
        return located(self.cause, self.line, self.file)


class MpsWarning(UserWarning):
    """Part of a file was dropped, relaxed, or read in one of the ways that solvers differ on."""


def located(text: str, line: int, file: str) -> str:
    return f"{file}, line {line}: {text}" if line else f"{file}: {text}"


def quoted(text: str) -> str:
    """Text from a file, made short and free of control characters for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")

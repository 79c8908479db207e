"""Why a file cannot be loaded. `load` puts the file's name before each message."""


class LoadError(ValueError):
    """A saved state that is truncated, of another problem or of a later version.

    >>> import io
    >>> try:
    ...     js.load(io.BytesIO(b"no saved state"), jnp.zeros(2))
    ... except js.LoadError as error:
    ...     print(isinstance(error, ValueError))
    True
    """


def truncated(detail: object) -> LoadError:
    return LoadError(f"is truncated or damaged ({detail})")


def another_problem(detail: str) -> LoadError:
    return LoadError(f"is of another problem: {detail}")

"""Why a file cannot be loaded. `load` puts the file's name before each message."""


class LoadError(ValueError):
    """A saved state that is truncated, of another problem or of a later version."""


def truncated(detail: object) -> LoadError:
    return LoadError(f"is truncated or damaged ({detail})")


def another_problem(detail: str) -> LoadError:
    return LoadError(f"is of another problem: {detail}")

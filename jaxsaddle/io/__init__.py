"""Files, the command and plots."""

__all__: list[str] = []

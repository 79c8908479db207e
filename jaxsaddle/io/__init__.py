"""Files, the command and plots."""

from .saving import LoadError, load, save

__all__ = ["LoadError", "load", "save"]

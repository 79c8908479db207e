"""The reader of MPS and QPS files."""

from .errors import MpsError, MpsWarning
from .model import Model
from .reader import read_model, read_mps

__all__ = ["Model", "MpsError", "MpsWarning", "read_model", "read_mps"]

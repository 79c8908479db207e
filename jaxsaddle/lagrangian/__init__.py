"""The problem made from a user's function, whose derivatives come from autodiff."""

from .inputs import pose
from .problem import Lagrangian

__all__ = ["Lagrangian", "pose"]

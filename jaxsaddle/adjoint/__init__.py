"""How a solve is differentiated."""

from .base import AbstractAdjoint
from .implicit import ImplicitAdjoint
from .unrolled import UnrolledAdjoint

__all__ = ["AbstractAdjoint", "ImplicitAdjoint", "UnrolledAdjoint"]

"""The optimisers for minibatches, and constraints to train under."""

from .lagrangian import Equality, Inequality, Lagrangian, rate
from .minimax import averaged, minimax

__all__ = ["Equality", "Inequality", "Lagrangian", "averaged", "minimax", "rate"]

"""Problems given as JAX functions: tracing, curvature and the stopping test."""

from .explain import explain
from .monotone import solve_monotone
from .nash import nash
from .rewrite.constrained import SplitSolution

__all__ = ["SplitSolution", "explain", "nash", "solve_monotone"]

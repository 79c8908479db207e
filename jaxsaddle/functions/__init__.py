"""Problems given as JAX functions: tracing, curvature and the stopping test."""

from .explain import explain
from .rewrite.constrained import SplitSolution

__all__ = ["SplitSolution", "explain"]

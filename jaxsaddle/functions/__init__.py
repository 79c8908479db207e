"""Problems given as JAX functions: tracing, curvature and the stopping test."""

from .rewrite.constrained import SplitSolution

__all__ = ["SplitSolution"]

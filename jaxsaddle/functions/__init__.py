"""Problems given as JAX functions: tracing, curvature and the stopping test."""

"""Factorisations of Q + Aᵀ·diag(t)·A that run under `jit`: a band Cholesky and a sparse LDLᵀ.

The matrix is factored again at each restart, inside the compiled loop. JAX has dense factors only,
and its `spsolve` keeps no factor and calls the host on a CPU. CHOLMOD, QDLDL and SuperLU would need
a host callback too, which cannot be batched or exported to an accelerator. So the symbolic phase
runs on the host, once for a pattern, and the numeric phase is `lax.scan`s over its indices.
"""

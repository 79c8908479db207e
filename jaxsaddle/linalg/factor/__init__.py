"""Factorisations of Q + Aᵀ·diag(t)·A that run under `jit`."""

"""Sparse matrices, laid out for fast products.

A step of a program is little else than two products. Those of `jax.experimental.sparse` scatter
each entry, or take several times as long on a CPU, and its transposes are scatters again. SciPy's
would need a host callback, which cannot be batched, differentiated or exported. So A and Aᵀ are
each stored once in a layout whose product is gathers and sums, which XLA fuses with the step.
"""

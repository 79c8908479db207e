"""Sparse matrices, laid out for fast products."""

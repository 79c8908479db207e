"""Perturbations, cuts, scaling and restarts, and the solvers that put them together."""

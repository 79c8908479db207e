"""Sparse products, factorisations and Krylov methods. Nothing here knows of saddle points."""

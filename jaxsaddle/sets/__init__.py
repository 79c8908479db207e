"""Convex sets and nonsmooth terms, to pass as `X` and `Y`.

The projections of `optax.projections` do not serve: the method projects in a per-coordinate metric,
and needs derivatives that hold at ties and at repeated eigenvalues.
"""

from .affine import Affine, HalfSpace
from .ball import Ball, L1Ball
from .base import AbstractSet
from .box import Box, NonNegative
from .cone import SecondOrderCone
from .constraints import Constraints
from .custom import Projection, Prox
from .entropy import Entropy
from .intersection import Intersection
from .knapsack import BoxHyperplane, CappedSimplex
from .polyhedron import Polyhedron
from .product import Free, Product, as_set
from .simplex import Simplex
from .spectral import NuclearNorm, PSDCone, Spectraplex
from .terms import L1, GroupL2

__all__ = [
    "L1",
    "AbstractSet",
    "Affine",
    "Ball",
    "Box",
    "BoxHyperplane",
    "CappedSimplex",
    "Constraints",
    "Entropy",
    "Free",
    "GroupL2",
    "HalfSpace",
    "Intersection",
    "L1Ball",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "Polyhedron",
    "Product",
    "Projection",
    "Prox",
    "SecondOrderCone",
    "Simplex",
    "Spectraplex",
    "as_set",
]

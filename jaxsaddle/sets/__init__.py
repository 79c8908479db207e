"""Convex sets and nonsmooth terms, to pass as `X` and `Y`."""

from .ball import Ball, L1Ball
from .base import AbstractSet
from .box import Box, NonNegative
from .product import Free, Product, as_set
from .simplex import Simplex

__all__ = [
    "AbstractSet",
    "Ball",
    "Box",
    "Free",
    "L1Ball",
    "NonNegative",
    "Product",
    "Simplex",
    "as_set",
]

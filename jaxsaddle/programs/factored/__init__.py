"""The factored metric: tx = (Q + Aᵀ·ty·A + the bounds' ty)⁻¹ in place of per-coordinate steps."""

from .driver import run
from .schedule import first_factor, first_stage

__all__ = ["first_factor", "first_stage", "run"]

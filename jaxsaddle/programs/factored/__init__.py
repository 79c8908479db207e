"""The factored metric: tx = (Q + Aᵀ·ty·A + the bounds' ty)⁻¹ in place of per-coordinate steps."""

from .stages import first_factor, first_stage, run

__all__ = ["first_factor", "first_stage", "run"]

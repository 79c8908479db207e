"""The ways to find the perturbed points ξ and η of the published method."""

from .base import AbstractPerturbation, Outcome, Player, Players
from .gap import GapMaximization
from .gradient import GradientStep
from .proximal import Proximal

__all__ = [
    "AbstractPerturbation",
    "GapMaximization",
    "GradientStep",
    "Outcome",
    "Player",
    "Players",
    "Proximal",
]

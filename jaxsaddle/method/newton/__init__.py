"""The proximal perturbation by semismooth Newton steps: the second stage of a slow solve."""

from .stage import Newton

__all__ = ["Newton"]

"""The noise covariance and its factors. Nothing here knows about timesteps."""

from .generator import ColoredNoiseGenerator

__all__ = ["ColoredNoiseGenerator"]

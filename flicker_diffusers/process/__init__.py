"""The forward process x_t = a x₀ + b L ε, as an immutable object. Get one from `scheduler.process`."""

from ._levels import Level
from .forward import ForwardProcess

__all__ = ["ForwardProcess", "Level"]

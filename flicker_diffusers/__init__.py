"""Flicker-DDPM for diffusers: diffusion with spatially correlated 1/f noise (arXiv 2606.03393)."""

# diffusers looks this name up in a component's module to learn how the component is loaded.
from diffusers import SchedulerMixin as SchedulerMixin

from ._format import __version__
from .noise import ColoredNoiseGenerator
from .pipeline import FlickerDDPMPipeline
from .scheduler import FlickerDDPMScheduler

__all__ = ["ColoredNoiseGenerator", "FlickerDDPMPipeline", "FlickerDDPMScheduler", "__version__"]

"""diffusers' scheduler interface, as thin adapters on a forward process and a step rule."""

from .ddpm import FlickerDDPMScheduler
from .flow import FlickerFlowMatchScheduler

__all__ = ["FlickerDDPMScheduler", "FlickerFlowMatchScheduler"]

"""Flicker-DDPM for diffusers: diffusion with spatially correlated 1/f noise (arXiv 2606.03393)."""

from typing import TYPE_CHECKING

from . import _lazy
from ._format import __version__

if TYPE_CHECKING:
    from .integration.colored import ColoredNoiseHandle, apply_colored_noise
    from .integration.modular import ColoredNoiseBlocks
    from .networks import FlickerUNet2DModel, FlickerUNetNDModel
    from .noise import ColoredNoiseGenerator
    from .pipeline import FlickerDDPMPipeline
    from .scheduler import FlickerDDPMScheduler, FlickerFlowMatchScheduler, FlickerSolverScheduler

__all__ = [
    "ColoredNoiseBlocks",
    "ColoredNoiseGenerator",
    "ColoredNoiseHandle",
    "FlickerDDPMPipeline",
    "FlickerDDPMScheduler",
    "FlickerFlowMatchScheduler",
    "FlickerSolverScheduler",
    "FlickerUNet2DModel",
    "FlickerUNetNDModel",
    "__version__",
    "apply_colored_noise",
]

_HOMES = {
    "ColoredNoiseBlocks": ".integration.modular",
    "ColoredNoiseGenerator": ".noise",
    "ColoredNoiseHandle": ".integration.colored",
    "FlickerDDPMPipeline": ".pipeline",
    "FlickerDDPMScheduler": ".scheduler",
    "FlickerFlowMatchScheduler": ".scheduler",
    "FlickerSolverScheduler": ".scheduler",
    "FlickerUNet2DModel": ".networks",
    "FlickerUNetNDModel": ".networks",
    "apply_colored_noise": ".integration.colored",
    # diffusers looks these up in a component's module to learn how the component is loaded.
    "ModelMixin": "diffusers",
    "SchedulerMixin": "diffusers",
}
__getattr__, __dir__ = _lazy.exports(__name__, _HOMES)

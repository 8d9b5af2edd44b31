"""Flicker-DDPM for diffusers: diffusion with spatially correlated 1/f noise (arXiv 2606.03393)."""

import importlib
from typing import TYPE_CHECKING, Any

from ._format import __version__

if TYPE_CHECKING:
    from .noise import ColoredNoiseGenerator
    from .pipeline import FlickerDDPMPipeline
    from .scheduler import FlickerDDPMScheduler, FlickerFlowMatchScheduler

__all__ = [
    "ColoredNoiseGenerator",
    "FlickerDDPMPipeline",
    "FlickerDDPMScheduler",
    "FlickerFlowMatchScheduler",
    "__version__",
]

# Names are imported on first use, so that the command line can answer before torch is loaded.
_HOMES = {
    "ColoredNoiseGenerator": ".noise",
    "FlickerDDPMPipeline": ".pipeline",
    "FlickerDDPMScheduler": ".scheduler",
    "FlickerFlowMatchScheduler": ".scheduler",
    # diffusers looks these up in a component's module to learn how the component is loaded.
    "ModelMixin": "diffusers",
    "SchedulerMixin": "diffusers",
}
_MODULES = ("noise", "pipeline", "process", "scheduler")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})

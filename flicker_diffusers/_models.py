"""Open a model by the name that a command was given."""

from typing import Any

from .pipeline import FlickerDDPMPipeline

BUNDLED = "bundled"


def open_model(name: str, **options: Any) -> FlickerDDPMPipeline:
    """A folder, a Hub id, `bundled`, or `bundled:NAME`."""
    kind, _, which = name.partition(":")
    if kind == BUNDLED:
        return FlickerDDPMPipeline.from_bundled(which or "cifar10", **options)
    return FlickerDDPMPipeline.from_pretrained(name, **options)

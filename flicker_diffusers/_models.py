"""Open a model by the name that a command was given."""

from typing import Any

from ._bundled import find_bundled
from .pipeline import FlickerDDPMPipeline


def open_model(name: str, **options: Any) -> FlickerDDPMPipeline:
    """A folder, a Hub id, `bundled`, or `bundled:NAME`."""
    return FlickerDDPMPipeline.from_pretrained(find_bundled(name) or name, **options)

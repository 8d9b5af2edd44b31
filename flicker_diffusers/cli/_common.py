"""What the subcommands share: parsing, and loading a model onto a device."""

import re
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
import tyro

from ..pipeline import FlickerDDPMPipeline

T = TypeVar("T")

BUNDLED = "bundled"


def parse(cls: type[T], command: str, arguments: Sequence[str], default: T | None = None) -> T:
    """Flags from a dataclass. They keep diffusers' underscores; hyphens work too."""
    options: dict[str, Any] = {} if default is None else {"default": default}
    # argparse takes a value such as -1e-3 for a flag.
    joined = re.sub(r"(--\w+)\0(-[\d.]|-inf)", r"\1=\2", "\0".join(arguments)).split("\0") if arguments else []
    return tyro.cli(cls, prog=f"flicker-diffusers {command}", args=joined, use_underscores=True, **options)


def pick_device(name: str | None) -> torch.device:
    best = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    if name is not None and name.partition(":")[0] not in ("cpu", best.type):
        raise ValueError(f"--device {name} is not available here. Use {best.type}, or leave it out.")
    return best if name is None else torch.device(name)


def load_pipeline(model: str, device: str | None) -> FlickerDDPMPipeline:
    pipeline = FlickerDDPMPipeline.from_bundled() if model == BUNDLED else FlickerDDPMPipeline.from_pretrained(model)
    return pipeline.to(pick_device(device))

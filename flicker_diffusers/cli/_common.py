"""What the subcommands share: parsing, and loading a model onto a device."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch
import tyro

from .._files import StrPath, to_json, write_json
from .._format import FORMAT_VERSION
from .._models import open_model
from ..pipeline import FlickerDDPMPipeline

T = TypeVar("T")

Dtype = Literal["float32", "bfloat16", "float16"]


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


def load_pipeline(model: str, device: str | None, dtype: Dtype = "float32") -> FlickerDDPMPipeline:
    target = pick_device(device)
    return open_model(model, dtype=getattr(torch, dtype)).to(target)


def named(models: Sequence[str]) -> dict[str, str]:
    """Models by a short label: the last part of each path, unless two would then be the same."""
    if not models or len(set(models)) < len(models):
        raise ValueError(f"Name one or more different models, but got {list(models)}.")
    labels = [Path(model).resolve().name for model in models]
    return dict(zip(labels if len(set(labels)) == len(labels) else models, models, strict=True))


def write_result(path: StrPath | None, result: dict[str, Any], as_json: bool, summary: str) -> None:
    """Save the numbers, and print either them or their summary on standard output."""
    result = {"format_version": FORMAT_VERSION, **result}
    if path is not None:
        write_json(path, result)
    print(to_json(result) if as_json else summary)

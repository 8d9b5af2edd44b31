"""What the subcommands share: loading a model onto a device, and reporting a result."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .._format import FORMAT_VERSION
from .._hardware import pick_device
from .._io import StrPath, mark, to_json, write_json
from ..hub import resolve_model
from ..pipeline import FlickerDDPMPipeline
from ._options import Dtype


def load_pipeline(model: str, device: str | None, dtype: Dtype = "float32") -> FlickerDDPMPipeline:
    target = pick_device(device)
    return FlickerDDPMPipeline.from_pretrained(resolve_model(model), dtype=getattr(torch, dtype)).to(target)


def named(models: Sequence[str]) -> dict[str, str]:
    """Models by a short label: the last part of each path, unless two would then be the same."""
    if not models or len(set(models)) < len(models):
        raise ValueError(f"Name one or more different models, but got {list(models)}.")
    labels = [Path(model).resolve().name for model in models]
    return dict(zip(labels if len(set(labels)) == len(labels) else models, models, strict=True))


def write_result(command: str, path: StrPath | None, result: dict[str, Any], as_json: bool, summary: str) -> None:
    """Save the numbers, and print either them or their summary on standard output."""
    result = {"format_version": FORMAT_VERSION, "generator": mark(command), **result}
    if path is not None:
        write_json(path, result)
    print(to_json(result) if as_json else summary)

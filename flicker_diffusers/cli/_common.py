"""What the subcommands share: loading a model onto a device, and reporting a result."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .._format import FORMAT_KEY, FORMAT_VERSION
from .._hardware import pick_device
from .._io import StrPath, check_folder, mark, read_json, to_json, write_json
from ..hub import INDEX, PIPELINE_MODULE, resolve_model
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


def model_target(model: str, output_dir: Path | None, overwrite: bool) -> tuple[Path, bool]:
    """Where to save a changed model, and whether that folder already holds it."""
    index = Path(model, INDEX)
    target = output_dir or Path(model)
    if target.resolve() == Path(model).resolve():
        if not index.is_file() or FORMAT_KEY not in read_json(index):
            raise ValueError(f"{model} is not a local Flicker pipeline to add to. Pass --output_dir for a copy.")
        check_folder(target)
        return target, True
    taken = [name for name in (INDEX, "unet", "scheduler", f"{PIPELINE_MODULE}.py") if (target / name).exists()]
    if taken and not overwrite:
        raise FileExistsError(
            f"{target} already holds a model's files ({taken[0]}). Name that model, choose another --output_dir, or "
            "pass --overwrite to replace them."
        )
    return target, False

"""The folder that a pipeline is saved as. Both our loader and `DiffusionPipeline`'s can open it."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._format import FORMAT_KEY
from .._io import read_json, scratch_folder, settle, write_json
from ..sampling import Student
from ..scheduler import format_needed

INDEX = "model_index.json"
PACKAGE = "flicker_diffusers"
PIPELINE_MODULE = "pipeline_flicker"


def _format_needed(folder: Path, index: dict[str, Any]) -> int:
    """The oldest format version whose readers would sample this pipeline correctly."""
    versions = [format_needed(read_json(folder / "scheduler" / "scheduler_config.json"))]
    versions += [saved["format_version"] for saved in (index.get("calibrations") or {}).values()]
    if index.get("distillation"):
        versions.append(Student.from_config(index["distillation"]).format_version)
    if index["unet"][0] == PACKAGE:
        network = read_json(folder / "unet" / "config.json")
        has_new_view = network.get("whitening_spectrum") or network.get("whitening_strength", 1) != 1
        versions.append(4 if has_new_view else 2)
    return max(versions)


def _complete(folder: Path) -> None:
    """Add what the generic loader needs for classes outside diffusers: a module in the repo for each."""
    index = read_json(folder / INDEX)
    index.pop("_name_or_path", None)
    index |= {"_class_name": [PIPELINE_MODULE, "FlickerDDPMPipeline"], FORMAT_KEY: _format_needed(folder, index)}
    write_json(folder / INDEX, {key: value for key, value in index.items() if value is not None})
    (folder / f"{PIPELINE_MODULE}.py").write_text(f"from {PACKAGE} import FlickerDDPMPipeline  # noqa: F401\n")
    for component in ("scheduler", "unet"):
        library, name = index[component]
        if library == PACKAGE:
            (folder / component / f"{PACKAGE}.py").write_text(f"from {PACKAGE} import {name}  # noqa: F401\n")
    for path in folder.glob("*/config.json"):
        config = read_json(path)
        if config.pop("_name_or_path", None):  # a path on the author's machine
            path.write_text(json.dumps(config, indent=2) + "\n")


def superseded(names: Iterable[str], saved: Path, variant: str | None) -> list[str]:
    """The weight files of an earlier save that would load in place of those in `saved`.

    An index of shards is first.
    """
    tag = re.escape(f".{variant}") if variant else ""
    shard = r"-\d{5}-of-\d{5}"
    endings = [f"{tag}({shard})?.safetensors", f"{shard}{tag}.safetensors"]
    endings += [f".safetensors.index{tag}.json", f".safetensors{tag}.index.json"]
    pattern = re.compile(f"diffusion_pytorch_model({'|'.join(endings)})")
    stale = [name for name in names if pattern.fullmatch(name) and not (saved / name).exists()]
    return sorted(stale, key=lambda name: not name.endswith(".json"))


@contextmanager
def staged(target: Path, safe_serialization: bool, variant: str | None) -> Iterator[Path]:
    """Yield a folder for diffusers to save into; then complete it and move its files to `target`.

    Nothing in `target` changes until every file is on disk, and the index moves last.
    """
    if not safe_serialization:
        raise ValueError("safe_serialization=False would write a pickle. Leave it out: weights are safetensors.")
    if target.is_file():
        raise NotADirectoryError(f"{target} is a file. Give a folder to save the pipeline in.")
    with scratch_folder(target) as folder:
        yield folder
        _complete(folder)
        publish(folder, target, variant)


def publish(folder: Path, target: Path, variant: str | None) -> None:
    """Move a saved pipeline's files to `target`, the index last, and remove the weights that they supersede."""
    files = sorted((file for file in folder.rglob("*") if file.is_file()), key=lambda file: file.name == INDEX)
    settle(files, folder)
    stale = [
        target / part.name / name
        for part in folder.iterdir()
        if part.is_dir()
        for name in superseded((file.name for file in (target / part.name).glob("*")), part, variant)
    ]
    for file in files:
        destination = target / file.relative_to(folder)
        destination.parent.mkdir(parents=True, exist_ok=True)
        file.replace(destination)
    for file in stale:
        file.unlink()

"""The record of a noise in the header of a LoRA file: ours, or the one of kohya-ss's trainer or OneTrainer."""

import json
import math
import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from huggingface_hub import hf_hub_download, list_repo_files
from huggingface_hub.errors import EntryNotFoundError
from safetensors import SafetensorError, safe_open

from .._format import NewerFormatError
from .._io import StrPath, atomic_file, could_be_hub_id
from .._validation import first_of, refuse_unknown, within_nesting

T = TypeVar("T")
_KEY = "flicker_diffusers_noise"
_USUAL_NAME = "pytorch_lora_weights.safetensors"
_HUB_OPTIONS = ("revision", "subfolder", "token", "cache_dir", "local_files_only", "force_download")
_LENGTH_BYTES = 8
_LONGEST_RECORD = 2**24
# kohya-ss's scripts for these flows record the options for noise, and never apply them.
_NEVER_OFFSET = ("flux", "chroma", "3-", "sd3", "lumina", "hunyuan")

_NOT_GAUSSIAN = {
    "ss_multires_noise_iterations": "pyramid noise, whose scales are random",
    "ss_adaptive_noise_scale": "an offset that depends on each image",
    "ss_noise_offset_random_strength": "an offset of random strength",
}


class NoRecordError(ValueError):
    """The file does not say what its noise was."""


def _only_one(names: list[str], where: object) -> str:
    if _USUAL_NAME in names:
        return _USUAL_NAME
    if len(names) != 1:
        found = f"several: {first_of(sorted(names), 5)}" if names else "none"
        raise FileNotFoundError(f"Looked for one safetensors file in {where}, and found {found}. Name the file.")
    return names[0]


def _local_file(source: Path, name: str | None) -> Path:
    if source.is_dir():
        source = source / (name or _only_one([file.name for file in source.glob("[!.]*.safetensors")], source))
    if not source.is_file():
        raise FileNotFoundError(f"The LoRA file {source} does not exist. Save the weights first, or check the path.")
    return source


def _find(source: StrPath, name: str | None, options: dict[str, Any]) -> Path:
    refuse_unknown(options, _HUB_OPTIONS, "from_lora")
    path = Path(source).expanduser()
    subfolder = options.get("subfolder") or ""
    if path.exists() or path.suffix == ".safetensors" or not could_be_hub_id(os.fspath(source)):
        return _local_file(path / subfolder, name)
    repo = os.fspath(source)
    try:
        return Path(hf_hub_download(repo, name or _USUAL_NAME, **options))
    except EntryNotFoundError:
        if name is not None or options.get("local_files_only"):
            raise
    files = map(PurePosixPath, list_repo_files(repo, revision=options.get("revision"), token=options.get("token")))
    names = [file.name for file in files if file.suffix == ".safetensors" and file.parent == PurePosixPath(subfolder)]
    return Path(hf_hub_download(repo, _only_one(names, repo), **options))


def _metadata(file: Path) -> dict[str, str]:
    try:
        with safe_open(file, "pt") as opened:
            return opened.metadata() or {}
    except SafetensorError as error:
        raise ValueError(f"{file} is no whole safetensors file ({error}). Only that format has a header.") from error


def _is_set(text: str | None) -> bool:
    return text is not None and text.strip().lower() not in ("", "none", "false", "0", "0.0")


def _from_kohya(metadata: Mapping[str, str], file: Path) -> dict[str, Any]:
    text = metadata.get("ss_noise_offset")
    try:
        offset = float(text) if text is not None and _is_set(text) else 0.0
    except ValueError:
        raise ValueError(f"{file} records ss_noise_offset={text!r}, which is no number. Use from_offset.") from None
    for key, kind in _NOT_GAUSSIAN.items():
        needs_offset = key != "ss_multires_noise_iterations"
        if _is_set(metadata.get(key)) and (offset or not needs_offset):
            nearest = offset / math.sqrt(3) if key.endswith("random_strength") else offset
            raise ValueError(
                f"{file} was trained with {key}={metadata[key]}: {kind}, so no fixed covariance reproduces it. "
                f"Sample it as before, or try ColoredNoiseGenerator.from_offset({nearest or 0.1:.3g})."
            )
    if _is_set(metadata.get("ss_zero_terminal_snr")):
        warnings.warn(
            f"{file} was trained with ss_zero_terminal_snr, which is no part of the noise. Give its scheduler "
            'rescale_betas_zero_snr=True and timestep_spacing="trailing".',
            stacklevel=4,
        )
    return {"strength": 0.0, "offset": abs(offset)}


def _json_object(text: str, what: str, file: Path) -> dict[str, Any]:
    if len(text) > _LONGEST_RECORD:
        raise ValueError(f"{what} of {file} has {len(text):,} characters, far more than any real one.")
    try:
        value = within_nesting(lambda: json.loads(text), "It")
    except ValueError as error:
        raise ValueError(f"{what} of {file} is damaged ({error}).") from error
    if not isinstance(value, dict) or not value:
        raise ValueError(f"{what} of {file} is empty, or no JSON object.")
    return value


def _from_onetrainer(config: Mapping[str, Any], file: Path) -> dict[str, Any]:
    offset = config.get("offset_noise_weight") or 0.0
    perturbation = config.get("perturbation_noise_weight")
    if isinstance(offset, bool) or not isinstance(offset, int | float):
        raise ValueError(f"{file} records offset_noise_weight={offset!r:.40}, which is no number. Use from_offset.")
    if perturbation or (offset and config.get("generalized_offset_noise")):
        key = "perturbation_noise_weight" if perturbation else "generalized_offset_noise"
        raise ValueError(
            f"{file} was trained with {key}={config[key]!r:.40}, which no noise here reproduces. Sample it as before, "
            f"or try ColoredNoiseGenerator.from_offset({offset:.3g})."
        )
    return {"strength": 0.0, "offset": abs(offset)}


def read_noise(
    source: StrPath, name: str | None, hub_options: dict[str, Any], build: Callable[[dict[str, Any]], T]
) -> T:
    """What `build` makes of the config of a generator."""
    file = _find(source, name, hub_options)
    config = _recorded_config(file)
    try:
        return build(config)
    except NewerFormatError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"The noise record of {file} is wrong. {str(error)[:400]}") from error


def _recorded_config(file: Path) -> dict[str, Any]:
    metadata = _metadata(file)
    if _KEY in metadata:
        return _json_object(metadata[_KEY], "The noise record", file)
    if "ot_config" in metadata:
        return _from_onetrainer(_json_object(metadata["ot_config"], "OneTrainer's record", file), file)
    if metadata.get("ss_base_model_version", "").lower().startswith(_NEVER_OFFSET):
        return {"strength": 0.0}
    if any(key in metadata for key in ("ss_noise_offset", *_NOT_GAUSSIAN)):
        return _from_kohya(metadata, file)
    raise NoRecordError(
        f"{file} has no record of its training noise. If that was white, nothing needs to be applied. If you know its "
        "--noise_offset, use ColoredNoiseGenerator.from_offset."
    )


def write_noise(path: StrPath, config: Mapping[str, Any]) -> None:
    """The tensors are copied byte for byte, and the other keys of the header stay."""
    file = _local_file(Path(path).expanduser(), None)
    metadata = {**_metadata(file), _KEY: json.dumps(config)}
    with atomic_file(file) as partial, file.open("rb") as old, partial.open("wb") as new:
        header = json.loads(old.read(int.from_bytes(old.read(_LENGTH_BYTES), "little")))
        text = json.dumps(header | {"__metadata__": metadata}).encode()
        text += b" " * (-len(text) % _LENGTH_BYTES)  # which keeps the tensors aligned
        new.write(len(text).to_bytes(_LENGTH_BYTES, "little") + text)
        shutil.copyfileobj(old, new)

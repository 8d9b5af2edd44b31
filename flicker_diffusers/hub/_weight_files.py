"""The weight files in a component's folder: their variants and shards, and the tensors that they hold."""

import re
from collections.abc import Iterable
from pathlib import Path

from safetensors import safe_open

PACKAGE = "flicker_diffusers"
_SHARD = r"-\d{5}-of-\d{5}"
_WEIGHTS = re.compile(rf"diffusion_pytorch_model(?:{_SHARD})?(?:\.(.+?))??(?:{_SHARD})?\.(?:safetensors|bin)")


def _variant_of_each(folder: Path) -> dict[Path, str | None]:
    return {file: match[1] for file in folder.glob("*") if (match := _WEIGHTS.fullmatch(file.name))}


def variants_in(folder: Path) -> set[str | None]:
    """None stands for the plain weights."""
    return set(_variant_of_each(folder).values())


def shapes_in(folder: Path, variant: str | None) -> dict[str, list[int]]:
    """Of the tensors of one variant, from the headers of its safetensors files."""
    shapes: dict[str, list[int]] = {}
    for file, own in _variant_of_each(folder).items():
        if own == variant and file.suffix == ".safetensors":
            with safe_open(file, "pt") as opened:
                shapes |= {name: opened.get_slice(name).get_shape() for name in opened.keys()}  # noqa: SIM118
    return shapes


def superseded(names: Iterable[str], saved: Path, variant: str | None) -> list[str]:
    """The weight files of an earlier save that would load in place of those in `saved`.

    An index of shards is first.
    """
    tag = re.escape(f".{variant}") if variant else ""
    endings = [f"{tag}({_SHARD})?.safetensors", f"{_SHARD}{tag}.safetensors"]
    endings += [f".safetensors.index{tag}.json", f".safetensors{tag}.index.json"]
    pattern = re.compile(f"diffusion_pytorch_model({'|'.join(endings)})")
    stale = [name for name in names if pattern.fullmatch(name) and not (saved / name).exists()]
    return sorted(stale, key=lambda name: not name.endswith(".json"))

"""What every source is reduced to: a stream of undecoded images with labels."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

IMAGE_NAMES = ("image", "img", "images", "x", "data", "pixel_values", "arr_0")
LABEL_NAMES = ("label", "labels", "fine_label", "class", "y", "target", "targets", "category", "arr_1")
_SPLIT_WORDS = {
    "train": "train",
    "training": "train",
    "test": "test",
    "testing": "test",
    "t10k": "test",
} | dict.fromkeys(("validation", "valid", "val"), "validation")


class MissingSplitError(ValueError):
    """The source exists, but has no split of that name."""


class Record(NamedTuple):
    name: str
    # An (H, W, C) array of uint8 or uint16, or a way to open an image file.
    image: np.ndarray | Callable[[], IO[bytes]]
    label: int | str | None


@dataclass(frozen=True)
class Source:
    records: Callable[[], Iterator[Record]]
    count: int | None
    stamp: str  # changes when the content does
    class_names: Sequence[str] | None = None  # for integer labels


def stamp_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        status = path.stat() if path.exists() else path.lstat()
        digest.update(ascii((str(path.absolute()), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def split_of(name: str) -> str | None:
    """The split that a folder or array is named after exactly."""
    return _SPLIT_WORDS.get(name.lower())


def split_in(name: str) -> str | None:
    """The split that a file name mentions, as in data/train-00000.parquet."""
    return next((split for word in re.split(r"[\W_]+", name)[::-1] if (split := split_of(word))), None)


def require_split(split: str, available: Iterable[str], source: object) -> None:
    names = sorted(set(available))
    if split not in names:
        raise MissingSplitError(f"{source} has no split {split!r}. Its splits are: {', '.join(names)}.")


def pick_column(given: str | None, names: Sequence[str], likely: Sequence[str], flag: str) -> str | None:
    """The column named by `flag`, or else the first likely one that exists."""
    if given is not None and given not in names:
        raise ValueError(f"--{flag} {given!r} is not in the data. Choose one of: {', '.join(names)}.")
    by_lower = {name.lower(): name for name in names}
    return given or next((by_lower[name.lower()] for name in likely if name.lower() in by_lower), None)


def require_image_column(column: str | None, names: Sequence[str]) -> str:
    if column is None:
        raise ValueError(f"Could not tell which of {', '.join(names)} holds the images. Name it with --image_column.")
    return column

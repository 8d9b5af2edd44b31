"""`load_images` and the data set that it returns."""

import hashlib
import logging
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from huggingface_hub import constants
from tqdm.auto import tqdm

from .._config import check_count
from .._files import StrPath, read_json
from .._format import check_format
from . import _store
from ._detect import open_source
from .settings import DataSettings

__all__ = ["ImageDataset", "load_images"]

logger = logging.getLogger(__name__)

MAX_RESOLUTION = 4096
Resolution = int | str | Sequence[int]


def parse_resolution(resolution: Resolution) -> tuple[int, int]:
    """64, "64", "48x64" or (48, 64), as (height, width)."""
    sides = re.findall(r"-?[\d.]+", str(resolution))
    if len(sides) not in (1, 2) or not all(side.isdigit() and 1 <= int(side) <= MAX_RESOLUTION for side in sides):
        raise ValueError(
            f"The resolution {resolution!r} is not usable. Give one side (64) or HEIGHTxWIDTH (48x64), each from 1 "
            f"to {MAX_RESOLUTION}."
        )
    return int(sides[0]), int(sides[-1])


def cache_root(cache_dir: StrPath | None) -> Path:
    return Path(cache_dir or constants.HF_HOME).expanduser() / "flicker-diffusers"


class ImageDataset:
    """Images of one size, read from a cache on disk. Make one with `load_images`.

    Attributes:
        shape: (channels, height, width). There is one channel only if every image is gray.
        class_names: Empty if the source has no labels.
        skipped: The files that could not be read, each with its reason.
        fingerprint: A hash of the decoded images and labels.
    """

    def __init__(self, folder: Path, name: str, split: str) -> None:
        meta = read_json(folder / "meta.json")
        check_format(meta.get("format_version"), f"The image cache {folder}")
        sizes = [(folder / file).stat().st_size for file in ("pixels.bin", "index.bin")]
        if sizes != [meta["bytes"], meta["count"] * _store.ENTRY.size]:
            raise OSError(f"The image cache {folder} is damaged. Remove that folder and it will be rebuilt.")
        self.name, self.split = name, split
        self.shape: tuple[int, int, int] = tuple(meta["shape"])
        self.class_names: list[str] = meta["class_names"]
        self.skipped: list[str] = meta["skipped"]
        self.fingerprint: str = meta["fingerprint"]
        self._folder, self._count, self._class_of_key = folder, meta["count"], [*meta["class_of_key"], -1]

    def __len__(self) -> int:
        return self._count

    def read(
        self, indices: Sequence[int] | np.ndarray, crops: np.ndarray | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Images (N, C, H, W) in [-1, 1], and labels (N,) with −1 for an unlabelled image.

        `crops` places each crop along the longer side, from 0 to 1. The default is the centre.
        """
        _, height, width = self.shape
        images = np.empty((len(indices), *self.shape), dtype=np.float32)
        labels = np.empty(len(indices), dtype=np.int64)
        with (self._folder / "index.bin").open("rb", 0) as index, (self._folder / "pixels.bin").open("rb", 0) as file:
            for row, position in enumerate(indices):
                if not 0 <= position < len(self):
                    raise IndexError(f"Image {position} is out of range: {self.name} has {len(self)} images.")
                index.seek(int(position) * _store.ENTRY.size)
                offset, h, w, c, depth, key = _store.ENTRY.unpack(index.read(_store.ENTRY.size))
                file.seek(offset)
                values = np.frombuffer(file.read(h * w * c * depth), f"u{depth}").reshape(h, w, c)
                place = 0.5 if crops is None else crops[row]
                top, left = (min(slack, int(place * (slack + 1) - 1e-9)) for slack in (h - height, w - width))
                images[row] = values[top : top + height, left : left + width].transpose(2, 0, 1)
                images[row] /= (256**depth - 1) / 2
                labels[row] = self._class_of_key[key]
        return torch.from_numpy(images).sub_(1), torch.from_numpy(labels)

    def subset(self, limit: int | None) -> np.ndarray:
        """The indices of `limit` images, drawn at random with a fixed seed; all of them for None."""
        if limit is None:
            return np.arange(len(self))
        check_count("The number of images", limit)
        return np.random.default_rng(0).choice(len(self), min(limit, len(self)), replace=False)

    def batches(self, limit: int | None = None, description: str | None = None) -> Iterator[torch.Tensor]:
        """Stream `subset(limit)` in batches of a few megabytes, with a progress bar if it is described."""
        indices, size = self.subset(limit), max(1, min(512, 2**21 // int(np.prod(self.shape))))
        for start in tqdm(range(0, len(indices), size), description, leave=False, disable=description is None):
            yield self.read(indices[start : start + size])[0]


def load_images(
    source: DataSettings | StrPath, resolution: Resolution | None = None, split: str = "train"
) -> ImageDataset:
    """Open any source of images. The first call decodes it into a cache on disk.

    Args:
        source: A name or a path, or `DataSettings` to choose columns and the cache folder.
        resolution: Images are resized to cover it, then cropped. By default it is the size of the first
            image, scaled down to at most 256 pixels a side.
        split: A source without splits has only "train".
    """
    settings = source if isinstance(source, DataSettings) else DataSettings(dataset_name=str(source))
    size = None if resolution is None else parse_resolution(resolution)
    try:
        opened = open_source(settings, split, size)
        key = ascii((1, opened.stamp, split, size, settings.image_column, settings.label_column))
        folder = cache_root(settings.cache_dir) / "images" / hashlib.sha256(key.encode()).hexdigest()[:24]
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                _store.build(opened, settings.source, size, folder)
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError) as error:
        raise ValueError(f"{settings.source} is damaged ({error}). Copy or download it again.") from error
    dataset = ImageDataset(folder, settings.source, split)
    for entry in dataset.skipped[:50]:
        logger.warning("Skipped the broken image %s", entry)
    if len(dataset.skipped) > 50:
        logger.warning("All %d skipped images are listed in %s", len(dataset.skipped), folder / "meta.json")
    return dataset

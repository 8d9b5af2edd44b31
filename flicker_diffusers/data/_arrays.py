"""Sources of raw pixels: .npy and .npz, CIFAR-10's binary archive, and IDX files. All are streamed."""

import gzip
import math
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import _records
from ._decode import check_pixels
from ._records import Record, Source, require_split, split_in, stamp_files

CIFAR_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
Opener = Callable[[], IO[bytes]]


def channels_last(image: np.ndarray) -> np.ndarray:
    """(H, W), (H, W, C) or (C, H, W) as (H, W, C)."""
    if image.ndim == 2:
        return image[..., None]
    if image.ndim == 3 and image.shape[-1] <= 4 and (image.shape[-1] in (1, 3) or image.shape[0] not in (1, 3)):
        return image
    if image.ndim == 3 and image.shape[0] <= 4:
        return np.moveaxis(image, 0, -1)
    raise ValueError(
        f"An image has the shape {image.shape}. Store the set as (N, H, W), (N, H, W, C) or (N, C, H, W), with at "
        "most 4 channels."
    )


def quantizer(images: Iterator[np.ndarray], dtype: np.dtype, name: object) -> Callable[[np.ndarray], np.ndarray]:
    """Map pixels to uint8 or uint16. The scale of other types is read off the whole set's extremes."""
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return lambda image: image.astype(f"u{dtype.itemsize}")
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {dtype} values. Save the images as uint8, uint16 or floats.")
    low, high = np.float64(0), np.float64(0)
    for image in images:
        low, high = np.minimum(low, image.min()), np.maximum(high, image.max())
    scales = [(0, 1), (-1, 1), (0, 255)] if dtype.kind == "f" else [(0, 1), (0, 255), (0, 65535)]
    # Floats a little above 1 are more likely standardised than nearly black on a scale of 255.
    fits = [(a, b) for a, b in scales if a - 1e-3 <= low and high <= b + 1e-3]
    if not fits or (dtype.kind == "f" and 1.001 < high < 8):
        raise ValueError(f"The values in {name} run from {low:g} to {high:g}. Rescale them to 0..1, -1..1 or 0..255.")
    bottom, top = fits[0]
    return lambda image: np.rint((image.astype(float).clip(bottom, top) - bottom) * 65535 / (top - bottom)).astype(
        "u2"
    )


def _rows(file: IO[bytes], shape: Sequence[int], dtype: np.dtype, name: object) -> Iterator[np.ndarray]:
    size = math.prod(shape[1:]) * dtype.itemsize
    for index in range(shape[0]):
        data = file.read(size)
        if len(data) < size:
            raise ValueError(f"{name} ends at item {index} of {shape[0]}. Copy or download it again.")
        yield np.frombuffer(data, dtype).reshape(shape[1:])


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _npy_source(path: Path, opener: Opener, labels: np.ndarray | None) -> Source:
    with opener() as file:
        shape, fortran_order, dtype = _npy_header(file)
    if len(shape) not in (3, 4) or 0 in shape[1:]:
        raise ValueError(f"{path} has the shape {shape}. Store images as (N, H, W), (N, H, W, C) or (N, C, H, W).")
    check_pixels(f"An image in {path}", *sorted(shape[1:])[-2:])
    if labels is not None and (labels.size != shape[0] or (labels.dtype.kind == "f" and (labels % 1).any())):
        raise ValueError(f"{path} has {shape[0]} images but labels of shape {labels.shape}. Give one class an image.")

    def images() -> Iterator[np.ndarray]:
        with opener() as file:
            if fortran_order:  # images are interleaved, so this layout cannot be streamed
                yield from np.load(file)
            else:
                _npy_header(file)
                yield from _rows(file, shape, dtype, path)

    def records() -> Iterator[Record]:
        quantize = quantizer(images(), dtype, path)
        names = None if labels is None else labels.astype(str if labels.dtype.kind in "SU" else int).ravel()
        for index, image in enumerate(images()):
            label = None if names is None else names[index].item()
            yield Record(f"{path}[{index}]", quantize(channels_last(image)), label)

    return Source(records, shape[0], stamp_files([path]))


def npy_file(path: Path, split: str) -> Source:
    require_split(split, ["train"], path)
    return _npy_source(path, lambda: path.open("rb"), None)


def npz_file(path: Path, split: str, image_key: str | None, label_key: str | None) -> Source:
    archive = zipfile.ZipFile(path)
    keys = [name.removesuffix(".npy") for name in archive.namelist()]
    require_split(split, [split_in(key) or "train" for key in keys] or ["train"], path)
    own = [key for key in keys if (split_in(key) or "train") == split]

    def likely(names: Sequence[str]) -> list[str]:
        return [form for name in names for form in (f"{name}_{split}", f"{split}_{name}", name)]

    stacks = [key for key in own if len(_npy_header(archive.open(f"{key}.npy"))[0]) >= 3]
    candidates = likely(_records.IMAGE_NAMES) + stacks * (len(stacks) == 1)
    image_key = _records.require_image_column(_records.pick_column(image_key, keys, candidates, "image_column"), keys)
    label_key = _records.pick_column(label_key, keys, likely(_records.LABEL_NAMES), "label_column")
    labels = None if label_key is None else np.load(archive.open(f"{label_key}.npy"))
    return _npy_source(path, partial(archive.open, f"{image_key}.npy"), labels)


def is_cifar_batch(name: str) -> bool:
    return name.endswith(".bin") and Path(name).name.startswith(("data_batch", "test_batch"))


def cifar_binary(path: Path, split: str, files: Sequence[Path] | None = None) -> Source:
    """cifar-10-binary.tar.gz, or the `files` unpacked from it: a label byte, then 3×32×32 bytes."""
    batches: list[tuple[str, int, Callable[[], Any]]]
    if files is None:
        archive = tarfile.open(path)  # noqa: SIM115 (read lazily, and closed with the source)
        batches = [(m.name, m.size, partial(archive.extractfile, m)) for m in archive if is_cifar_batch(m.name)]
    else:
        batches = [(str(file), file.stat().st_size, partial(file.open, "rb")) for file in files]
    if not batches:
        raise ValueError(
            f"{path} holds no CIFAR-10 binary batches. Use cifar-10-binary.tar.gz (the Python version is a pickle "
            "and is not read), or unpack an archive of images and name its folder."
        )
    splits = [split_in(Path(name).name) or "train" for name, _, _ in batches]
    require_split(split, splits, path)
    chosen = sorted(batch for batch, its_split in zip(batches, splits, strict=True) if its_split == split)

    def records() -> Iterator[Record]:
        for name, size, opener in chosen:
            with opener() as file:
                for index, row in enumerate(_rows(file, (math.ceil(size / 3073), 3073), np.dtype("u1"), name)):
                    yield Record(f"{name}[{index}]", row[1:].reshape(3, 32, 32).transpose(1, 2, 0), int(row[0]))

    return Source(records, sum(size for _, size, _ in chosen) // 3073, stamp_files(files or [path]), CIFAR_CLASSES)


def is_idx_images(name: str) -> bool:
    return "images-idx3-ubyte" in name


def _idx_items(path: Path) -> Iterator[np.ndarray]:
    opener: Callable[..., Any] = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rb") as file:
        magic = file.read(4)
        if len(magic) < 4 or magic[:3] != b"\0\0\x08":
            raise ValueError(f"{path} is not an IDX file of bytes. Download it again.")
        yield from _rows(file, struct.unpack(f">{magic[3]}I", file.read(4 * magic[3])), np.dtype("u1"), path)


def idx_files(path: Path, split: str, files: Sequence[Path]) -> Source:
    """MNIST's layout: <split>-images-idx3-ubyte[.gz], with labels-idx1 beside it."""
    by_split = {"train" if len(files) == 1 else split_in(file.name) or "train": file for file in files}
    require_split(split, by_split, path)
    images = by_split[split]
    labels = images.with_name(images.name.replace("images-idx3", "labels-idx1"))

    def records() -> Iterator[Record]:
        classes = _idx_items(labels) if labels.exists() else None
        for index, image in enumerate(_idx_items(images)):
            yield Record(f"{images}[{index}]", image[..., None], None if classes is None else int(next(classes)))

    return Source(records, None, stamp_files(file for file in (images, labels) if file.exists()))

"""Arrays of samples in .npy and .npz files. They are streamed."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ..decoders import arranger
from ..records import IMAGE_NAMES, LABEL_NAMES, Label, Notes, Opener, Record, Source, pick_column, require_image_column
from ..settings import DataSettings
from ._labels import as_label
from ._splits import TRAIN, require_split, split_in


def rows(file: IO[bytes], shape: Sequence[int], dtype: np.dtype, name: object) -> Iterator[np.ndarray]:
    size = math.prod(shape[1:]) * dtype.itemsize
    for index in range(shape[0]):
        data = file.read(size)
        if len(data) < size:
            raise ValueError(f"{name} ends at item {index} of {shape[0]}. Copy or download it again.")
        yield np.frombuffer(data, dtype).reshape(shape[1:])


def _header(file: IO[bytes], name: object) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    except ValueError as error:
        raise ValueError(f"{name} is not a NumPy array file ({error}). Save it with numpy.save.") from None


def _labels(opener: Opener, count: int, name: object) -> list[Label]:
    with opener() as file:
        if _header(file, name)[2].hasobject:
            raise ValueError(f"The labels in {name} are pickled objects. Save them as numbers or with astype(str).")
        file.seek(0)
        labels = np.load(file)
    labels = labels[0] if labels.shape == (1, count) else labels
    is_measurement = labels.dtype.kind == "f" and (np.nan_to_num(labels) % 1).any()
    if labels.shape[:1] != (count,) or labels.ndim > 2 or is_measurement:
        raise ValueError(
            f"{name} has {count} images but {labels.dtype} labels of shape {labels.shape}. Give one class an image, "
            "or name another --label_column."
        )
    return [as_label(label) for label in labels]


def _source(name: object, images: Opener, labels: Opener | None, settings: DataSettings, notes: Notes) -> Source:
    with images() as file:
        shape, fortran_order, dtype = _header(file, name)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects. Save one array of numbers, or a folder of files.")
    arrange = arranger(shape[1:], settings.layout, name, notes)
    classes = None if labels is None else _labels(labels, shape[0], name)

    def samples() -> Iterator[np.ndarray]:
        with images() as file:
            if fortran_order:  # samples are interleaved, so this layout cannot be streamed
                yield from np.load(file)
            else:
                _header(file, name)
                yield from rows(file, shape, dtype, name)

    def records() -> Iterator[Record]:
        for index, sample in enumerate(samples()):
            yield Record(f"{name}[{index}]", arrange(sample), None if classes is None else classes[index])

    columns = {"image_column", "label_column"} if str(name).lower().endswith(".npz") else set()
    return Source(records, shape[0], "arrays", used=frozenset(columns))


def npy_file(path: Path, split: str, settings: DataSettings, notes: Notes) -> Source:
    require_split(split, [TRAIN], path)
    return _source(path, lambda: path.open("rb"), None, settings, notes)


def npz_file(path: Path, split: str, settings: DataSettings, notes: Notes) -> Source:
    archive = zipfile.ZipFile(path)
    ranks = {
        name[:-4]: len(_header(archive.open(name), path)[0]) for name in archive.namelist() if name.endswith(".npy")
    }
    keys = list(ranks)
    splits = {key: split_in(key) or TRAIN for key in ranks}
    require_split(split, splits.values() or [TRAIN], path)
    own = [key for key in keys if splits[key] == split]

    def likely(names: Sequence[str]) -> list[str]:
        spelled = {key: {part.lower() for part in key.replace("-", "_").split("_")} for key in own}
        with_split = [key for name in names for key in own if split_in(key) and name in spelled[key]]
        return with_split + [name for name in names if split == TRAIN]

    def chosen(flag: str, candidates: list[str]) -> str | None:
        given = getattr(settings, flag)
        if given is not None and given in keys and split != TRAIN and splits[given] != split:
            given = None  # it names the training array
        return pick_column(given, keys, candidates, flag)

    stacks = [key for key in own if ranks[key] >= 3] or [key for key in own if ranks[key] == 2]
    candidates = likely(IMAGE_NAMES)
    if len(stacks) == 1:
        candidates += stacks
    images = chosen("image_column", candidates)
    labels = chosen("label_column", likely(LABEL_NAMES))
    open_images = partial(archive.open, f"{require_image_column(images, keys)}.npy")
    open_labels = None if labels is None else partial(archive.open, f"{labels}.npy")
    return _source(path, open_images, open_labels, settings, notes)

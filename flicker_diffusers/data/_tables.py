"""Tabular sources: the Hub, folders written by `datasets`, and parquet files."""

import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from . import _records
from ._arrays import channels_last, quantizer
from ._records import Record, Source, require_split, split_in, stamp_files
from .settings import DataSettings

_ROWS_AT_ONCE = 64
Batches = Callable[[list[str]], Iterator[Any]]


def _open_cell(cell: Any, folder: Path) -> IO[bytes]:
    if isinstance(cell, dict):
        cell = cell.get("bytes") or cell.get("path")
    if cell is None:
        raise ValueError("the cell is empty")
    return io.BytesIO(cell) if isinstance(cell, bytes) else (folder / cell).open("rb")


def _source(name: str, features: Any, batches: Batches, count: int, stamp: str, settings: DataSettings) -> Source:
    names = list(features)

    def of_type(kind: type) -> list[str]:
        return [column for column in names if isinstance(features[column], kind)]

    likely_images = [*of_type(datasets.Image), *_records.IMAGE_NAMES]
    image = _records.pick_column(settings.image_column, names, likely_images, "image_column")
    image = _records.require_image_column(image, names)
    scalars = of_type(datasets.Value) + of_type(datasets.ClassLabel)
    likely_labels = [n for n in _records.LABEL_NAMES if n in map(str.lower, scalars)] + of_type(datasets.ClassLabel)
    label = _records.pick_column(settings.label_column, names, likely_labels, "label_column")
    if label is not None and label not in scalars:
        raise ValueError(f"--label_column {label!r} holds {features[label]}. Choose a column of integers or names.")
    folder = Path(name) if Path(name).is_dir() else Path(name).parent

    def rows() -> Iterator[dict[str, Any]]:
        for batch in batches([image] if label is None else [image, label]):
            yield from batch.to_pylist()

    def records() -> Iterator[Record]:
        quantize = None
        for index, row in enumerate(rows()):
            cell, value = row[image], row[label] if label else None
            value = value if value is None or isinstance(value, int) else str(value)
            if isinstance(cell, list):  # pixels as nested lists
                pixels = np.asarray(cell)
                quantize = quantize or quantizer((np.asarray(r[image]) for r in rows()), pixels.dtype, name)
                yield Record(f"{name} row {index}", quantize(channels_last(pixels)), value)
            else:
                yield Record(f"{name} row {index}", partial(_open_cell, cell, folder), value)

    return Source(records, count, stamp, getattr(features.get(label), "names", None))


def parquet_files(path: Path, split: str, files: Sequence[Path], settings: DataSettings) -> Source:
    named = [split_in(str(file.relative_to(path))) for file in files]
    splits = [name or ("other" if "train" in named else "train") for name in named]
    require_split(split, splits, path)
    chosen = [file for file, its_split in zip(files, splits, strict=True) if its_split == split]

    def batches(columns: list[str]) -> Iterator[pa.RecordBatch]:
        for file in chosen:
            with pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as table:
                yield from table.iter_batches(_ROWS_AT_ONCE, columns=columns, use_threads=False)

    features = datasets.Features.from_arrow_schema(pq.read_schema(chosen[0]))
    count = sum(pq.read_metadata(file).num_rows for file in chosen)
    return _source(str(path), features, batches, count, stamp_files(chosen), settings)


def _dataset(name: str, loaded: Any, split: str, settings: DataSettings) -> Source:
    splits = loaded if isinstance(loaded, datasets.DatasetDict) else {"train": loaded}
    require_split(split, splits, name)
    data = splits[split]

    def batches(columns: list[str]) -> Iterator[pa.Table]:
        yield from data.select_columns(columns).with_format("arrow").iter(_ROWS_AT_ONCE)

    stamp = stamp_files(Path(file["filename"]) for file in data.cache_files) + data._fingerprint
    return _source(name, data.features, batches, len(data), stamp, settings)


def saved_dataset(path: Path, split: str, settings: DataSettings) -> Source:
    return _dataset(str(path), datasets.load_from_disk(str(path)), split, settings)


def hub_dataset(name: str, split: str, settings: DataSettings) -> Source:
    try:
        loaded = datasets.load_dataset(name, settings.dataset_config_name, cache_dir=settings.cache_dir)
    except Exception as error:  # each HTTP client below `datasets` raises its own types
        raise OSError(
            f"{name!r} is not a local path, and could not be loaded from the Hub ({type(error).__name__}: {error}). "
            "Check the name and the network, pass a local copy, or use --dataset_name dead-leaves, which is offline."
        ) from error
    return _dataset(name, loaded, split, settings)

"""Tabular sources: parquet files, and the tables of the `datasets` library."""

import io
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import datasets
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..decoders import arranger
from ..records import IMAGE_NAMES, LABEL_NAMES, Kind, Notes, Record, Source, pick_column, require_image_column
from ..settings import DataSettings
from ._containers import File
from ._labels import as_label
from ._splits import TRAIN, canonical, require_split, split_in

ROWS_AT_ONCE = 64
_CONTENT_NAMES = (*IMAGE_NAMES, "audio")
Batches = Callable[[list[str]], Iterator[Any]]


class _Cells:
    """Opens what a cell holds: bytes, a path, or a member of a zip file as `datasets` names it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._zip = lru_cache(maxsize=2)(lambda url: zipfile.ZipFile(fsspec.open(url).open()))

    def open(self, cell: Any) -> IO[bytes]:
        if isinstance(cell, dict):
            cell = cell.get("bytes") or cell.get("path")
        if cell is None:
            raise ValueError("the cell is empty")
        if isinstance(cell, bytes):
            return io.BytesIO(cell)
        if cell.startswith("zip://"):
            member, _, archive = cell.removeprefix("zip://").partition("::")
            if "://" not in archive or archive.startswith("hf://"):
                return io.BytesIO(self._zip(archive).read(member))
        return fsspec.open(cell).open() if cell.startswith("hf://") else (self._folder / cell).open("rb")


def _of_type(features: Any, *kinds: type) -> list[str]:
    return [column for column in features if isinstance(features[column], kinds)]


def _content_column(features: Any, given: str | None) -> str | None:
    likely = [*_of_type(features, datasets.Image), *_of_type(features, datasets.Audio), *_CONTENT_NAMES]
    return pick_column(given, list(features), likely, "image_column")


def _label_column(features: Any, given: str | None) -> str | None:
    scalars = _of_type(features, datasets.Value, datasets.ClassLabel)
    named = [name for name in LABEL_NAMES if name in map(str.lower, scalars)]
    return pick_column(given, list(features), named + _of_type(features, datasets.ClassLabel), "label_column")


def _leaf_dtype(kind: pa.DataType) -> Any:
    """The type of the numbers in nested lists, or None for any other column."""
    kind = getattr(kind, "storage_type", kind)
    depth = 0
    while hasattr(kind, "value_type") and not pa.types.is_dictionary(kind):
        kind = kind.value_type
        depth = depth + 1
    return kind.to_pandas_dtype() if depth else None


def table_source(
    name: str, features: Any, batches: Batches, count: int | None, settings: DataSettings, notes: Notes
) -> Source:
    column = require_image_column(_content_column(features, settings.image_column), list(features))
    label = _label_column(features, settings.label_column)
    dtype = _leaf_dtype(features.arrow_schema.field(column).type)
    is_sound = isinstance(features[column], datasets.Audio) or column == "audio"
    kind: Kind = "pictures"
    if dtype:
        kind = "arrays"
    elif is_sound:
        kind = "sounds"
    cells = _Cells(Path(name) if Path(name).is_dir() else Path(name).parent)

    def records() -> Iterator[Record]:
        columns = [column] if label is None else [column, label]
        for index, row in enumerate(row for batch in batches(columns) for row in batch.to_pylist()):
            content: Any = partial(cells.open, row[column])
            if dtype and row[column] is not None:
                values = np.asarray(row[column], dtype)
                content = arranger(values.shape, settings.layout, name, notes)(values)
            yield Record(f"{name} row {index}", content, as_label(row[label]) if label else None)

    used = frozenset({"image_column", "label_column"})
    return Source(records, count, kind, getattr(features.get(label), "names", None), used)


def _features(schema: pa.Schema) -> Any:
    """Of the columns whose type `datasets` knows. No other can hold pictures or labels."""
    known = []
    for column in schema:
        with suppress(ValueError):
            datasets.Features.from_arrow_schema(pa.schema([column]))
            known.append(column)
    return datasets.Features.from_arrow_schema(pa.schema(known, schema.metadata))


def _header(file: File) -> tuple[Any, int]:
    with file.open() as stream:
        table = pq.ParquetFile(stream)
        return _features(table.schema_arrow), table.metadata.num_rows


def image_rows(file: File, column: str | None) -> int:
    """The number of rows of a parquet file that holds images; 0 for any other table."""
    try:
        features, count = _header(file)
        return count if _content_column(features, column) else 0
    except (ValueError, OSError):
        return 0


def parquet_files(path: Path, files: Sequence[File], split: str, settings: DataSettings, notes: Notes) -> Source:
    named = [None if path.suffix.lower() == ".parquet" and path.is_file() else split_in(file.path) for file in files]
    splits = [name or ("other" if TRAIN in named else TRAIN) for name in named]
    require_split(split, splits, path)
    chosen = [file for file, its_split in zip(files, splits, strict=True) if its_split == split]

    def batches(columns: list[str]) -> Iterator[pa.RecordBatch]:
        for file in chosen:
            with file.open() as stream, pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False) as table:
                yield from table.iter_batches(ROWS_AT_ONCE, columns=columns, use_threads=False)

    try:
        features, counts = zip(*map(_header, chosen), strict=True)
    except pa.ArrowInvalid as error:
        raise ValueError(f"{path} holds a damaged parquet file ({error}). Copy or download it again.") from None
    return table_source(str(path), features[0], batches, sum(counts), settings, notes)


def own_name_of(split: str, available: Sequence[str], source: str) -> str:
    """The name under which a data set keeps a split, such as `valid` for validation."""
    by_meaning = {canonical(name): name for name in available} | {name: name for name in available}
    require_split(split, [split] if split in by_meaning else available, source)
    return by_meaning[split]


def dataset_source(name: str, data: Any, settings: DataSettings, notes: Notes) -> Source:
    def batches(columns: list[str]) -> Iterator[pa.Table]:
        yield from data.select_columns(columns).with_format("arrow").iter(ROWS_AT_ONCE)

    return table_source(name, data.features, batches, len(data), settings, notes)


def saved_dataset(path: Path, split: str, settings: DataSettings, notes: Notes) -> Source:
    loaded = datasets.load_from_disk(str(path))
    splits = loaded if isinstance(loaded, datasets.DatasetDict) else {TRAIN: loaded}
    return dataset_source(str(path), splits[own_name_of(split, list(splits), str(path))], settings, notes)

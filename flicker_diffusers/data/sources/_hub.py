"""Data sets on the Hub, through the `datasets` library: one split is fetched, or its first rows are streamed."""

import io
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any

import datasets
import fsspec

from ..._io import explain, status_of
from ..records import MissingSplitError, Notes, Source
from ..settings import DataSettings
from . import _containers, _media, _tables
from ._containers import File
from ._splits import TRAIN, split_in


def _streamed(name: str, stream: Any, limit: int, settings: DataSettings, notes: Notes) -> Source:
    notes.add(f"Only the first {limit:,} rows were streamed. If the set is sorted by class, leave --max_images out.")
    features = stream.features or datasets.Dataset.from_list(list(stream.take(1))).features

    def batches(columns: list[str]) -> Iterator[Any]:
        for batch in stream.take(limit).with_format("arrow").iter(_tables.ROWS_AT_ONCE):
            yield batch.select(columns)

    return _tables.table_source(name, features, batches, limit, settings, notes)


def _opener(settings: DataSettings) -> Callable[[str], IO[bytes]]:
    """With a limit, only the parts of a file that are read are fetched."""
    if settings.max_images:
        return lambda url: fsspec.open(url).open()
    manager = datasets.DownloadManager(download_config=datasets.DownloadConfig(cache_dir=settings.cache_dir))
    return lambda url: open(manager.download(url), "rb")


def _member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    return io.BytesIO(archive.read(info))


def _zipped(
    name: str, urls: Sequence[str], folder: tuple[str, ...], split: str, settings: DataSettings, notes: Notes
) -> Source:
    """The library's folder loader fails on class folders inside a zip file, and misses splits there."""
    files = []
    fetch = _opener(settings)
    for url in urls:
        *parents, file_name = url.partition("@")[2].split("/")[1:]
        place = (*folder, *(parent for parent in parents if parent not in folder))
        if file_name.lower().endswith(".zip"):
            archive = zipfile.ZipFile(fetch(url))
            members = _containers.zip_members(archive, settings.encoding, notes)
            files += [File((*place, *parts), partial(_member, archive, info), url) for parts, info in members]
        else:
            files.append(File((*place, file_name), partial(fetch, url)))
    return _media.media_source(name, files, split, settings, notes, settings.max_images)


def _open(name: str, split: str, settings: DataSettings, notes: Notes) -> Source:
    config = settings.dataset_config_name
    options: dict[str, Any] = {"cache_dir": settings.cache_dir}
    builder = datasets.load_dataset_builder(name, config, **options)
    # There are no files where the library has fallen back on its own cache.
    files = {str(key): list(urls) for key, urls in (builder.config.data_files or {}).items()}
    is_zipped = hasattr(builder.config, "drop_labels") and any(
        url.endswith(".zip") for urls in files.values() for url in urls
    )
    if is_zipped and list(files) == [TRAIN]:
        return _zipped(name, files[TRAIN], (), split, settings, notes)
    own = _tables.own_name_of(split, list(files or builder.info.splits), name)
    if is_zipped:
        inner = split_in(own) or TRAIN  # the library has chosen the files, and a folder of this name says so
        return _zipped(name, files[own], (inner,), inner, settings, notes)
    if files:
        options["data_files"] = {own: files[own]}
    if files and settings.max_images:
        stream = datasets.load_dataset(name, config, split=own, streaming=True, **options)
        return _streamed(name, stream, settings.max_images, settings, notes)
    data = datasets.load_dataset(name, config, split=own, verification_mode="no_checks", **options)
    return _tables.dataset_source(name, data, settings, notes)


def hub_dataset(name: str, split: str, settings: DataSettings, notes: Notes) -> Source:
    try:
        source = _open(name, split, settings, notes)
    except MissingSplitError:
        raise
    except Exception as error:  # each HTTP client below `datasets` raises its own types
        if isinstance(error, ValueError) and "--" in str(error):  # one of ours, which names its flag
            raise
        cause = explain(error) if status_of(error) else f"{type(error).__name__}: {error}"
        raise OSError(
            f"{name!r} is not a local path, and could not be loaded from the Hub ({cause}). Check the name and the "
            "network, pass a local copy, or use --dataset_name dead-leaves, which is offline."
        ) from error
    return replace(source, used=source.used | {"dataset_config_name"})

"""Tell what kind of source a name refers to."""

import re
import tarfile
from pathlib import Path

from . import _arrays, _dead_leaves, _folders
from ._records import Source
from .settings import DataSettings

_FILE_SUFFIXES = (".parquet", ".zip", ".npy", ".npz", ".gz", ".tar", ".tgz", ".bin")


def _refuse_columns(path: Path, settings: DataSettings) -> None:
    if settings.image_column not in (None, "image") or settings.label_column not in (None, "label"):
        raise ValueError(
            f"{path} holds image files, which have no columns to choose from. Drop --image_column and "
            "--label_column; the subfolders are the classes."
        )


def _file(path: Path, split: str, settings: DataSettings) -> Source:
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        from . import _tables

        return _tables.parquet_files(path, split, [path], settings)
    if suffix == ".zip":
        _refuse_columns(path, settings)
        return _folders.zip_file(path, split)
    if suffix == ".npy":
        return _arrays.npy_file(path, split)
    if suffix == ".npz":
        return _arrays.npz_file(path, split, settings.image_column, settings.label_column)
    if _arrays.is_idx_images(path.name):
        return _arrays.idx_files(path, split, [path])
    if _arrays.is_cifar_batch(path.name):
        return _arrays.cifar_binary(path, split, [path])
    if tarfile.is_tarfile(path):
        return _arrays.cifar_binary(path, split)
    raise ValueError(
        f"{path} is not a data set that can be read. Name a folder of images, or a .zip, .parquet, .npy or .npz file."
    )


def _folder(path: Path, split: str, settings: DataSettings) -> Source:
    others = [path.joinpath(*parts) for parts in _folders.walk(path) if not _folders.is_image(parts)]
    saved = any((path / marker).exists() for marker in ("dataset_dict.json", "state.json"))
    tables = [file for file in others if file.suffix.lower() == ".parquet" and file.stem != "metadata"]
    if saved and any(file.suffix == ".arrow" for file in others):
        from . import _tables

        return _tables.saved_dataset(path, split, settings)
    if tables:
        from . import _tables

        config = settings.dataset_config_name
        if config and not (tables := [file for file in tables if config in file.relative_to(path).parts]):
            raise ValueError(f"{path} has no subfolder {config!r} with parquet files. Check --dataset_config_name.")
        return _tables.parquet_files(path, split, tables, settings)
    if batches := [file for file in others if _arrays.is_cifar_batch(file.name)]:
        return _arrays.cifar_binary(path, split, batches)
    if idx := [file for file in others if _arrays.is_idx_images(file.name)]:
        return _arrays.idx_files(path, split, idx)
    _refuse_columns(path, settings)
    return _folders.image_folder(path, split)


def open_source(settings: DataSettings, split: str, size: tuple[int, int] | None) -> Source:
    name = settings.source
    path = Path(name).expanduser()
    if name == _dead_leaves.NAME and not settings.train_data_dir:
        return _dead_leaves.dead_leaves(split, size)
    if path.is_dir():
        return _folder(path, split, settings)
    if path.is_file():
        return _file(path, split, settings)
    could_be_hub_id = re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name, re.ASCII) and not name.endswith(_FILE_SUFFIXES)
    if settings.train_data_dir or not could_be_hub_id:
        raise FileNotFoundError(
            f"The data set {name} does not exist. Check the path, or use a Hub id like owner/name."
        )
    from . import _tables

    return _tables.hub_dataset(name, split, settings)

"""Tell what a source holds, and open it with the reader for that."""

import re
import tarfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..decoders import kind_of
from ..records import Notes, Source
from ..settings import DataSettings
from . import _arrays, _classics, _containers, _media
from ._containers import Archives, File
from ._rows import is_metadata
from ._splits import Parts, split_in

_FEW_PICTURES = 20  # a repo's figures, beside its real data


def _shard_folder(name: str) -> Parts:
    """The folder that an archive stands for: the split that it names, the class that it names, or none."""
    stem = name.partition(".")[0]
    if split := split_in(stem):
        return (split,)
    return () if re.search(r"(^|[-_ ]|shard|part|chunk|batch)\d+$", stem, re.IGNORECASE) else (stem,)


def _unpacked(root: Path, files: Sequence[File], archives: Archives) -> list[File]:
    """The members of every archive in a folder, as if each were unpacked where it lies."""
    packed = [file for file in files if _containers.is_archive(file.name)]
    members = []
    for file in packed:
        inside = archives.files(root.joinpath(*file.parts))
        folder = _shard_folder(file.name)
        has_folders = any(len(member.parts) > 1 for member in inside)
        if not split_in(file.name) and (has_folders or len(packed) == 1):
            folder = ()
        members += [
            member._replace(parts=(*file.parts[:-1], *folder, *member.parts), shard=file.path) for member in inside
        ]
    return members


def _in_config(path: Path, files: Sequence[File], config: str) -> list[File]:
    kept = [file for file in files if config in file.parts[:-1]]
    if not kept:
        raise ValueError(
            f"{path} has no subfolder {config!r} with data. Check --dataset_config_name, or leave it out."
        )
    return kept


def _among(path: Path, files: Sequence[File], split: str, settings: DataSettings, notes: Notes) -> Source:
    """Where a collection holds several kinds of data, the one with the most samples is meant."""
    _, loose = _media.commonest_kind(files)
    classic = [file for file in files if _classics.is_cifar_batch(file.name) or _classics.is_idx(file.name)]
    if classic and loose <= _FEW_PICTURES:
        if _classics.is_idx(classic[0].name):
            return _classics.idx_files(path, classic, split, settings.dataset_config_name, notes)
        return _classics.cifar_batches(path, classic, split)
    if settings.dataset_config_name:
        kept = _in_config(path, files, settings.dataset_config_name)
        plain = replace(settings, dataset_config_name=None)
        source = _among(path, kept, split, plain, notes)
        return replace(source, used=source.used | {"dataset_config_name"})
    tables = [file for file in files if file.name.lower().endswith(".parquet") and not is_metadata(file.name)]
    if tables:
        from . import _tables

        rows = [_tables.image_rows(file, settings.image_column) for file in tables]
        if sum(rows) >= loose:
            with_images = [file for file, count in zip(tables, rows, strict=True) if count]
            return _tables.parquet_files(path, with_images or tables, split, settings, notes)
    for file in [*tables, *classic]:
        notes.add("The image files are read, and these are left out: {}. Name one to read it instead.", file.path)
    if not loose and any(file.name.startswith("data_batch") for file in files):
        raise ValueError(f"{path} holds CIFAR-10's Python version, which is a pickle. Use cifar-10-binary.tar.gz.")
    return _media.media_source(path, files, split, settings, notes)


def _file(path: Path, split: str, settings: DataSettings, archives: Archives, notes: Notes) -> Source:
    suffix = path.suffix.lower()
    itself = _containers.on_disk(path.parent, (path.name,))
    if suffix == ".npy":
        return _arrays.npy_file(path, split, settings, notes)
    if suffix == ".npz":
        return _arrays.npz_file(path, split, settings, notes)
    if _classics.is_idx(path.name):
        labels = [_containers.on_disk(path.parent, (file.name,)) for file in sorted(path.parent.glob("*labels*"))]
        return _among(
            path, [itself, *(file for file in labels if (path.parent / file.name).is_file())], split, settings, notes
        )
    if suffix == ".parquet" or _classics.is_cifar_batch(path.name) or kind_of(path.name):
        return _among(path, [itself], split, settings, notes)
    if _containers.is_archive(path.name) or tarfile.is_tarfile(path):
        return _among(path, archives.files(path), split, settings, notes)
    raise ValueError(
        f"{path} is not a data set that can be read. Name a folder of images, or a .zip, .tar, .parquet, .npy or .npz "
        "file. For a metadata file, name its folder."
    )


def _folder(
    path: Path, listing: list[Parts], split: str, settings: DataSettings, archives: Archives, notes: Notes
) -> Source:
    files = [_containers.on_disk(path, parts) for parts in listing]
    is_saved = any((path / marker).exists() for marker in ("dataset_dict.json", "state.json"))
    if is_saved and any(file.name.endswith(".arrow") for file in files):
        from . import _tables

        return _tables.saved_dataset(path, split, settings, notes)
    kind, loose = _media.commonest_kind(files)
    packed = [file for file in files if _containers.is_archive(file.name)]
    is_table = any(file.name.lower().endswith(".parquet") and not is_metadata(file.name) for file in files)
    if packed and loose <= _FEW_PICTURES and not is_table:
        members = _unpacked(path, packed, archives)
        if not loose or _media.commonest_kind(members)[1] > loose:
            for file in files:
                if kind_of(file.name):
                    notes.add("The archives are read, and these files beside them are left out: {}.", file.path)
            return _among(path, members + [file for file in files if is_metadata(file.name)], split, settings, notes)
    for file in packed:
        notes.add("The files are read, and these archives are left out: {}. Name one to read it instead.", file.path)
    arrays = [file for file in files if file.name.lower().endswith((".npy", ".npz"))]
    if len(arrays) == 1 and kind in (None, "arrays") and not is_table:
        return _file(path.joinpath(*arrays[0].parts), split, settings, archives, notes)
    return _among(path, files, split, settings, notes)


def local_source(
    path: Path, listing: list[Parts], split: str, settings: DataSettings, archives: Archives, notes: Notes
) -> Source:
    if path.is_dir():
        return _folder(path, listing, split, settings, archives, notes)
    return _file(path, split, settings, archives, notes)


def may_be_data(parts: Parts) -> bool:
    """False for what a run writes, so that one inside the data's folder does not outdate the cache as it goes."""
    if not parts:
        return True
    is_state = parts[-1] == "state.json" and any(re.fullmatch(r"checkpoint-\d+", part) for part in parts)
    is_log = parts[-1].startswith("events.out.tfevents")
    return not (is_state or is_log or parts[-1].endswith((".safetensors", "metrics.jsonl", ".toml", ".md", ".log")))


def hub_source(split: str, settings: DataSettings, notes: Notes) -> Source:
    """A data set on the Hub. The `datasets` library is slow to import, so it is loaded here."""
    from ._hub import hub_dataset

    return hub_dataset(settings.source, split, settings, notes)

"""A collection of picture, sound or volume files, wherever they are kept: which are wanted, and their labels."""

import json
import os
import random
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..._validation import within_nesting
from ..decoders import kind_of
from ..records import LABEL_NAMES, Kind, Label, Notes, Record, Source, pick_column
from ..settings import DataSettings
from . import _labels, _splits
from ._containers import File, Key, normal
from ._metadata import Metadata, read_metadata
from ._rows import is_metadata
from ._splits import Parts


def commonest_kind(files: Sequence[File]) -> tuple[Kind | None, int]:
    counts = Counter(kind for file in files if (kind := kind_of(file.name)))
    return counts.most_common(1)[0] if counts else (None, 0)


def _key_and_field(file: File) -> tuple[Parts, str]:
    """WebDataset's rule: the files of one sample share their name up to its first dot."""
    stem, _, field = file.name.partition(".")
    return (file.shard, *file.parts[:-1], stem), field.lower()


def _sidecar_label(fields: dict[str, File], column: str | None) -> Label:
    """From a .cls file, or from a key of a .json file."""
    field = (column or "cls").lower()
    if field in fields and field != "json":
        return _labels.from_text(fields[field].read().decode("utf-8-sig", errors="replace"))
    try:
        values = (
            within_nesting(lambda: json.loads(fields["json"].read()), "A .json file") if "json" in fields else None
        )
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{fields['json'].path} is not JSON ({error}). Mend or remove it.") from None
    if not isinstance(values, dict):
        return None
    key = column or pick_column(None, list(values), LABEL_NAMES, "label_column")
    return _labels.as_label(values.get(key))


def _sidecar_labels(files: Sequence[File], media: Sequence[File], column: str | None) -> dict[Key, Label]:
    samples: dict[Parts, dict[str, File]] = defaultdict(dict)
    for file in files:
        key, field = _key_and_field(file)
        if field in ("cls", "json", (column or "").lower()):
            samples[key][field] = file
    keys = {file.key: key for file in media if (key := _key_and_field(file)[0]) in samples}
    labels = {own: _sidecar_label(samples[key], column) for own, key in keys.items()}
    return {key: label for key, label in labels.items() if label is not None}


def _one_field(media: list[File], column: str | None, notes: Notes) -> list[File]:
    """Where samples have several pictures, such as 7.jpg and 7.mask.png, keep those of one field."""
    fields = Counter(_key_and_field(file)[1] for file in media)
    if column not in (None, "image"):
        chosen = pick_column(column, list(fields), (), "image_column")
        return [file for file in media if _key_and_field(file)[1] == chosen]
    sharing = Counter(_key_and_field(file)[0] for file in media)
    is_webdataset = len(sharing) > 1 and set(sharing.values()) == {len(fields)} and any("." in f for f in fields)
    plain = [field for field in fields if "." not in field]
    if is_webdataset and len(plain) == 1 and len(fields) > 1:
        notes.add(f"Each sample has {', '.join(fields)}. Reading {plain[0]}; --image_column chooses another.")
        return [file for file in media if _key_and_field(file)[1] == plain[0]]
    return media


def _without_masks(media: list[File], notes: Notes) -> list[File]:
    masks = _splits.masks_among([file.parts for file in media])
    for parts in sorted(masks):
        notes.add("These look like masks, and are left out: {}. To use them, put them by themselves.", "/".join(parts))
    return [file for file in media if file.parts not in masks]


def _class_depth(folders: set[Parts]) -> int:
    """Folders that all files share are no classes, though a single class keeps its name."""
    shared = len(os.path.commonprefix(list(folders)))  # noqa: RUF071 (these are tuples of names)
    return max(0, shared - 1) if len(folders) == 1 else shared


def _splits_of(media: list[File], places: dict[Parts, _splits.Place], metadata: Metadata, notes: Notes) -> list[str]:
    splits = [places[file.parts[:-1]].split for file in media]
    listed = [entry.split if (entry := metadata.entries.get(file.key)) else None for file in media]
    if any(split in ("train", "test", "validation") for split in listed):
        return [
            own or (split if split != _splits.TRAIN else "unlisted") for own, split in zip(listed, splits, strict=True)
        ]
    if set(splits) == {_splits.TRAIN} and (by_name := _splits.splits_by_name([file.name for file in media])):
        notes.add("The splits are taken from the files' names. Put the files into folders to choose otherwise.")
        return [by_name[file.name] for file in media]
    return splits


def media_source(
    path: Path | str, files: Sequence[File], split: str, settings: DataSettings, notes: Notes, limit: int | None = None
) -> Source:
    """`limit` keeps a random subset, for files that are costly to open."""
    kind, _ = commonest_kind(files)
    if kind is None:
        raise ValueError(f"{path} holds no images. Expected files such as .png, .jpg or .wav, in it or below it.")
    media = [file for file in files if kind_of(file.name) == kind]
    for file in files:
        if kind_of(file.name) not in (None, kind):
            notes.add(f"Most files are {kind}, so these are left out: {{}}.", file.path)
    tables = [file for file in files if is_metadata(file.name)]
    if tables:
        metadata = read_metadata(tables, media, settings, notes)
    else:
        metadata = Metadata({}, False)
        media = _without_masks(_one_field(media, settings.image_column, notes), notes)
    places = _splits.place_folders({file.parts[:-1] for file in media}, notes)
    splits = _splits_of(media, places, metadata, notes)
    _splits.require_split(split, splits, path)
    chosen = [file for file, own in zip(media, splits, strict=True) if own == split]
    for file, own in zip(media, splits, strict=True):
        if split == _splits.TRAIN and own not in (split, "test", "validation"):
            notes.add(
                "These are outside the training split, and are left out: {}. To use them, move them in.", file.path
            )

    if metadata.has_labels:
        labels = {key: entry.label for key, entry in metadata.entries.items()}
    else:
        labels = _sidecar_labels(files, chosen, settings.label_column)
    if labels:
        for file in chosen:
            if labels.get(file.key) is None:
                notes.add("These have no label: {}.", file.path)
    else:
        depth = _class_depth({places[file.parts[:-1]].folders for file in chosen})
        folders = {file.key: places[file.parts[:-1]].folders[depth:] for file in chosen}
        labels = {key: normal(names[0]) for key, names in folders.items() if names}
        if settings.label_column not in (None, "label") or (settings.label_column and not labels):
            raise ValueError(
                f"{path} has no metadata file with a column {settings.label_column!r}. Add a metadata.csv, or drop "
                "--label_column: subfolders are then the classes."
            )

    if limit is not None and limit < len(chosen):
        chosen = random.Random(0).sample(chosen, limit)

    def records() -> Iterator[Record]:
        for file in chosen:
            yield Record(os.path.join(path, *file.parts), file.open, labels.get(file.key))

    return Source(records, len(chosen), kind, used=frozenset({"image_column", "label_column", "encoding"}))

"""Which split a folder, a file or an array belongs to, from its name."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ..records import MissingSplitError, Notes

Parts = tuple[str, ...]
TRAIN = "train"
_WORDS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("test", "tests", "testing", "t10k", "holdout", "heldout"), "test"),
    **dict.fromkeys(("validation", "valid", "validate", "val", "dev", "eval", "evaluation"), "validation"),
}
_FILLERS = ("set", "sets", "data", "dataset", "images", "image", "imgs", "img", "pics", "photos", "split", "files")
_MEDICAL = {"tr": "train", "ts": "test", "v": "val", "va": "val", "vl": "val"}  # as in imagesTr
_PICTURE_WORDS = {"images", "image", "imgs", "img", "jpegimages", "photos", "frames", "scans", "volumes"}
_MASK_WORDS = {
    *("mask", "masks", "label", "labels", "annotation", "annotations", "gt", "groundtruth", "truth", "trimaps"),
    *("seg", "segs", "segmentation", "segmentations"),
}
_JOINED = re.compile(rf"(?<![a-z])({'|'.join(_WORDS)})({'|'.join(_FILLERS)})(?![a-z])")


def _words(name: str) -> list[str]:
    name = re.sub(r"(?i)^(images|labels)(Tr|Ts|Va?l?)$", lambda m: f"{m[1]} {_MEDICAL[m[2][:2].lower()]}", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"t10k|[^\W\d_]+|\d+", _JOINED.sub(r"\1 \2", spaced))


def split_in(name: str) -> str | None:
    """The split that a name mentions, as in data/train-00000.parquet."""
    return next((_WORDS[word] for word in reversed(_words(name)) if word in _WORDS), None)


def _rest(name: str) -> tuple[str, ...]:
    """The words of a name that neither mention a split nor are filler. `test_set` has none; `test_tube` has one."""
    return tuple(w for w in _words(name) if w not in _WORDS and w not in _FILLERS and len(w) > 1 and not w.isdigit())


def canonical(split: str) -> str:
    return _WORDS.get(split.lower(), split)


def require_split(split: str, available: Iterable[str], source: object) -> None:
    names = sorted(set(available))
    if split not in names:
        message = f"{source} has no split {split!r}. Its splits are: {', '.join(names)}."
        if split == TRAIN:
            message += f" To train on its {names[0]} images all the same, name their own folder or file."
        raise MissingSplitError(message)


def _split_folders(siblings: Collection[str], flat: Collection[str]) -> dict[str, str]:
    """Those of these folders that are splits. Beside `bus` and `car`, `train` is a class.

    So is `valid` beside `invalid`, if it is among the `flat` ones, which hold no classes of their own.
    """
    mentioned = {name: split for name in siblings if (split := split_in(name))}
    by_rest = defaultdict(set)
    for name, split in mentioned.items():
        by_rest[_rest(name)].add(split)
    # `seg_train` beside `seg_test` is a split, but `bullet_train` beside `test_tube` is not.
    splits = {name: split for name, split in mentioned.items() if not _rest(name) or len(by_rest[_rest(name)]) > 1}
    if set(splits.values()) == {"validation"} and len(splits) < len(siblings) and splits.keys() <= set(flat):
        return {}
    only_train = set(splits.values()) == {TRAIN}
    return {} if only_train and len(splits) < len(siblings) else splits


class Place(NamedTuple):
    split: str
    folders: Parts
    """The path without the folders that name a split."""


def _place(folder: Parts, splits_below: Mapping[Parts, dict[str, str]]) -> Place:
    split = TRAIN
    kept = []
    for depth, name in enumerate([*folder, ""]):  # the last stands for the files themselves
        splits = splits_below.get(folder[:depth], {})
        if name in splits:
            split = splits[name] if split == TRAIN else split
            continue
        if split == TRAIN and TRAIN in splits.values():  # beside the training folder, so not part of it
            split = name or "other"
        if name:
            kept.append(name)
    return Place(split, tuple(kept))


def place_folders(folders: Collection[Parts], notes: Notes) -> dict[Parts, Place]:
    """The split of each folder, at whatever depth the splits are."""
    children = defaultdict(set)
    for folder in folders:
        for depth, name in enumerate(folder):
            children[folder[:depth]].add(name)
    splits_below = {}
    for parent, names in children.items():
        splits = splits_below[parent] = _split_folders(names, [n for n in names if (*parent, n) not in children])
        if splits and TRAIN not in splits.values() and len(splits) < len(names):
            for name in splits:
                notes.add("These are read as held-out splits, not as classes: {}. Rename one that is a class.", name)
        for name in () if splits else names:
            if canonical(name) == "validation":
                notes.add("{} is read as a class, since no train folder is beside it.", name)
        if not splits_below[parent] and TRAIN in map(canonical, names):
            notes.add("`train` is read as a class, since no test folder is beside it. If it is the training split, "
                      "name that folder with --train_data_dir.")  # fmt: skip
    return {folder: _place(folder, splits_below) for folder in folders}


def masks_among(paths: Collection[Parts]) -> set[Parts]:
    """The files that annotate others: in `masks` beside `images`, or named 7_mask.png beside 7.png."""
    folders = {path[:depth] for path in paths for depth in range(1, len(path))}
    words = {folder: set(_words(folder[-1])) for folder in folders}
    has_pictures = {f[:-1] for f in folders if words[f] & _PICTURE_WORDS and not words[f] & _MASK_WORDS}
    of_masks = {folder for folder in folders if words[folder] & _MASK_WORDS and folder[:-1] in has_pictures}
    stems = {(*path[:-1], path[-1].partition(".")[0]) for path in paths}

    def is_mask(path: Parts) -> bool:
        named = re.fullmatch(r"(.+)[-_ ]([a-zA-Z]+)", path[-1].partition(".")[0])
        if named and named[2].lower() in _MASK_WORDS and (*path[:-1], named[1]) in stems:
            return True
        return any(path[:depth] in of_masks for depth in range(1, len(path)))

    return set(filter(is_mask, paths))


def splits_by_name(names: Collection[str]) -> dict[str, str]:
    """For files such as train_1.png and test_1.png. Empty unless every name says which, and they differ."""
    splits = {}
    for name in names:
        if (split := split_in(name)) is None:
            return {}
        splits[name] = split
    found = set(splits.values())
    return splits if TRAIN in found and len(found) > 1 else {}

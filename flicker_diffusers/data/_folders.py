"""Image folders and zip files of them. Subfolders are classes; train/ and test/ are splits."""

import os
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from ._records import Record, Source, require_split, split_of, stamp_files

_IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".jp2"),
    *(".ppm", ".pgm", ".pbm", ".pnm", ".tga"),
    *(".heic", ".heif"),  # Pillow needs a plug-in for these; listing them names the files that are skipped
)
Parts = tuple[str, ...]


def _hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def is_image(parts: Parts) -> bool:
    return parts[-1].lower().endswith(_IMAGE_SUFFIXES) and not any(map(_hidden, parts))


def walk(root: Path) -> Iterator[Parts]:
    """Every visible file below `root`, in a fixed order, following links but not their loops."""
    for folder, subfolders, files in os.walk(root, followlinks=True):
        parts = Path(folder).relative_to(root).parts
        above = {root.joinpath(*parts[:depth]).resolve() for depth in range(len(parts) + 1)}
        subfolders[:] = sorted(s for s in subfolders if not _hidden(s) and Path(folder, s).resolve() not in above)
        files.sort()
        yield from ((*parts, name) for name in files if not _hidden(name))


def _split_root(folders: set[Parts], split: str, source: Path) -> Parts:
    """The folder whose subfolders are the classes of `split`."""
    shared = tuple(os.path.commonprefix(list(folders)))  # noqa: RUF071 (these are tuples of names)
    if len(folders) == 1 and shared and not split_of(shared[-1]):
        shared = shared[:-1]  # a single class keeps its name
    if shared and split_of(shared[-1]) == "train":
        shared = shared[:-1]
    below = {folder[len(shared)] for folder in folders if len(folder) > len(shared)}
    splits = {split_of(name): name for name in below}
    if "train" not in splits or set(splits) == {"train", None}:  # beside "bus" and "car", "train" is a class
        require_split(split, ["train"], source)
        return shared
    require_split(split, filter(None, splits), source)
    return (*shared, splits[split])


def _source(
    path: Path, split: str, listing: Callable[[], Iterable[Parts]], opener: Callable[[Parts], IO[bytes]], stamp: str
) -> Source:
    folders = {parts[:-1] for parts in listing()}
    if not folders:
        raise ValueError(f"{path} holds no images. Expected files such as .png or .jpg, in it or in its subfolders.")
    root = _split_root(folders, split, path)

    def records() -> Iterator[Record]:
        for parts in listing():
            if parts[: len(root)] == root:
                label = unicodedata.normalize("NFC", parts[len(root)]) if len(parts) > len(root) + 1 else None
                yield Record(os.path.join(path, *parts), partial(opener, parts), label)

    return Source(records, sum(parts[: len(root)] == root for parts in listing()), stamp)


def image_folder(path: Path, split: str) -> Source:
    def listing() -> Iterator[Parts]:
        return filter(is_image, walk(path))

    stamp = stamp_files(path.joinpath(*parts) for parts in listing())
    return _source(path, split, listing, lambda parts: path.joinpath(*parts).open("rb"), stamp)


def _member_parts(member: zipfile.ZipInfo) -> Parts:
    name = member.filename
    if not member.flag_bits & 0x800:  # many tools write UTF-8 without setting the flag that says so
        raw = name.encode("cp437")
        name = raw.decode() if raw.decode(errors="replace").encode() == raw else name
    return tuple(part for part in name.replace("\\", "/").split("/") if part != ".")


def zip_file(path: Path, split: str) -> Source:
    archive = zipfile.ZipFile(path)
    members = {parts: member for member in archive.infolist() if is_image(parts := _member_parts(member))}
    order = sorted(members, key=lambda parts: (parts[:-1], parts[-1]))
    return _source(path, split, lambda: order, lambda parts: archive.open(members[parts]), stamp_files([path]))

"""Atomic writes: a reader sees the old file or the new one, never a part."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

StrPath = str | os.PathLike[str]
PARTIAL_PREFIX = ".flicker-partial-"


def sync(path: Path) -> None:
    """Flush a file or a directory entry to disk."""
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic_file(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it onto `path` on success."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give a file name.")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex}{target.suffix}")
    try:
        yield partial
        sync(partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder on the same file system as `parent`, and remove what is left of it."""
    folder = parent / f"{PARTIAL_PREFIX}{uuid.uuid4().hex}"
    folder.mkdir(parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a temporary folder, and rename it to `path`, which must not exist, on success."""
    with scratch_folder(path.parent) as partial:
        yield partial
        for file in partial.rglob("*"):
            sync(file)
        sync(partial)
        partial.rename(path)
        sync(path.parent)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, Path) else value


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON: arrays become lists and non-finite numbers become null."""
    return json.dumps(_plain(value), indent=indent)


def write_text(path: StrPath, text: str) -> None:
    with atomic_file(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: StrPath, value: Any) -> None:
    write_text(path, to_json(value) + "\n")


def read_json(path: StrPath) -> dict[str, Any]:
    """Read a JSON object, in any of the Unicode encodings that an editor may have saved it in."""
    try:
        value = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON ({error}). Mend it or restore it from a copy.") from error
    if not isinstance(value, dict):
        raise ValueError(f"{path} holds a JSON {type(value).__name__}, not an object. Restore it from a copy.")
    return value

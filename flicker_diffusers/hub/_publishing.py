"""Moving a saved pipeline into its place, all or nothing."""

import os
import shutil
import uuid
from pathlib import Path

from .._io import settle
from ._weight_files import superseded

_BACKUP_PREFIX = ".flicker-previous-"


def _keep(file: Path, backup: Path) -> None:
    """A second name keeps the file in its place meanwhile. Not every file system has such links."""
    backup.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(file, backup, follow_symlinks=False)
    except (OSError, NotImplementedError):
        os.replace(file, backup)


def publish(folder: Path, target: Path, variant: str | None) -> None:
    """Move the files of `folder` to `target`, the index last, and remove the weights that they supersede.

    After an error or Ctrl-C, `target` is put back as it was.
    """
    files = [file.relative_to(folder) for file in folder.rglob("*") if file.is_file()]
    files.sort(key=lambda file: file.name == "model_index.json")
    settle([folder / file for file in files], folder)
    stale = [
        Path(part.name, name)
        for part in folder.iterdir()
        if part.is_dir()
        for name in superseded((file.name for file in (target / part.name).glob("*")), part, variant)
    ]
    backups = target / f"{_BACKUP_PREFIX}{uuid.uuid4().hex}"
    new = [file for file in files if not (target / file).exists()]
    try:
        for file in (*files, *stale):
            if file not in new:
                _keep(target / file, backups / file)
            if file in stale:
                (target / file).unlink(missing_ok=True)
            else:
                (target / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).replace(target / file)
    except BaseException:
        for file in (*files, *stale):  # if this fails too, the backups stay
            if file in new:
                (target / file).unlink(missing_ok=True)
            elif os.path.lexists(backups / file):
                os.replace(backups / file, target / file)
        shutil.rmtree(backups, ignore_errors=True)
        raise
    shutil.rmtree(backups, ignore_errors=True)

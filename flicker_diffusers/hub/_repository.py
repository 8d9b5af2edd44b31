"""The files of a saved pipeline, in a folder or on the Hub."""

import os
from pathlib import Path, PurePosixPath
from typing import Any

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import EntryNotFoundError, HfHubHTTPError

from .._io import StrPath, explain, read_json, status_of
from ._locations import locate_model


class Repository:
    """A Hub repo is pinned to one commit by its first download."""

    def __init__(self, name: StrPath, subfolder: str, options: dict[str, Any]) -> None:
        self.name = os.path.expanduser(name)
        self.root = PurePosixPath(subfolder)
        self.options = options
        self.is_local = os.path.isdir(self.name)
        if not self.is_local and not locate_model(self.name, subfolder, **options):
            self.options["local_files_only"] = True

    def path(self, *parts: str) -> Path | None:
        relative = self.root.joinpath(*parts)
        if self.is_local:
            path = Path(self.name, relative)
            return path if path.is_file() else None
        try:
            path = Path(hf_hub_download(self.name, str(relative), **self.options))
        except (EntryNotFoundError, HfHubHTTPError) as error:
            # The client reports a refusal as a file that is missing from its cache.
            is_absent = status_of(error) == 404 or self.options.get("local_files_only") or error.__cause__ is None
            if isinstance(error, EntryNotFoundError) and is_absent:
                return None
            raise OSError(f"Could not download {self.name}. {explain(error)}.") from error
        self.options["revision"] = path.parents[len(relative.parts) - 1].name
        return path

    def json(self, *parts: str) -> dict[str, Any] | None:
        path = self.path(*parts)
        return None if path is None else read_json(path)

    def component(self, name: str, file: str) -> tuple[Path, str]:
        """A component's config file and its folder. The first DDPM repos keep everything at the top."""
        for folder in (name, ""):
            if (path := self.path(folder, file)) is not None:
                return path, "/".join((self.root / folder).parts)
        raise FileNotFoundError(f"{self.name} lacks {name}/{file}. Save or download the pipeline again.")

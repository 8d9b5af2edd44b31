"""Whether a model's name leads to a folder or to a repo on the Hub."""

import os
from typing import Any

from .._io import could_be_hub_id, hub_failure, status_of


def check_name(name: str) -> None:
    if not os.path.isdir(os.path.expanduser(name)) and not could_be_hub_id(name):
        raise FileNotFoundError(f"{name} is neither a folder nor a Hub id. Check the path.")


def download(name: str, file: str, **options: Any) -> str | None:
    """A file of a repo, from the Hub or else from its cache. None if the repo has no such file."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    try:
        return str(hf_hub_download(name, file, **options))
    except Exception as error:  # each HTTP client raises its own types
        # The client reports a refusal as a file that is missing from its cache.
        is_answer = isinstance(error, EntryNotFoundError) and not isinstance(error, LocalEntryNotFoundError)
        is_known_absent = try_to_load_from_cache(name, file, options.get("cache_dir"), options.get("revision"))
        is_missing_from_mirror = isinstance(error, LocalEntryNotFoundError) and status_of(error) == 404
        if is_answer or is_known_absent or is_missing_from_mirror or options.get("local_files_only"):
            return None
        failure = hub_failure(error)
        raise type(failure)(f"{name} is not a folder, and could not be loaded from the Hub. {failure}.") from error


def locate_model(name: str, **options: Any) -> None:
    """Refuse a name that is no folder and no repo, by fetching the first file that its load needs."""
    check_name(name)
    if not os.path.isdir(os.path.expanduser(name)):
        download(name, "model_index.json", **options)

"""Where a name leads: a local path, or a repo on the Hub.

The Hub is asked once, briefly, so that mistakes fail fast.
"""

import logging
import os
import posixpath
import re
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any, TypeVar

from .data.settings import DataSettings

T = TypeVar("T")

DEAD_LEAVES = "dead-leaves"
_SECONDS = 2.0
_FILE_SUFFIXES = (".parquet", ".zip", ".npy", ".npz", ".gz", ".tar", ".tgz", ".bin", ".json", ".safetensors")
_REFUSALS = {
    403: (
        "The Hub refused access (403 Forbidden). If the repo is gated, accept its terms; "
        "else check your token's rights"
    ),
    429: "The Hub is limiting requests (429 Too Many Requests). Wait a few minutes, or log in with `hf auth login`",
}


class HubUnreachableError(OSError):
    """The Hub gave no answer on whether a repo exists."""


def cache_root(cache_dir: str | os.PathLike[str] | None) -> Path:
    from huggingface_hub import constants

    return Path(cache_dir or constants.HF_HOME).expanduser() / "flicker-diffusers"


def could_be_hub_id(name: str) -> bool:
    return bool(re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name, re.ASCII)) and not name.endswith(_FILE_SUFFIXES)


def status_of(error: BaseException | None) -> int | None:
    """The HTTP status behind an error, however deeply a library has wrapped it."""
    while error is not None:
        if status := getattr(getattr(error, "response", None), "status_code", None):
            return int(status)
        error = error.__cause__ or error.__context__
    return None


def explain(error: BaseException) -> str:
    """What a failed request to the Hub means, and what to do."""
    status = status_of(error)
    if status in _REFUSALS:
        return _REFUSALS[status]
    if status is not None and status >= 500:
        return f"The Hub is unavailable ({status}, a server error). Try again later"
    if status is not None:
        return (
            f"The Hub has no such repo or revision ({status}). "
            "Check the name, and log in or pass a token for a private repo"
        )
    slow = ", or allow a slow one more seconds with HF_HUB_ETAG_TIMEOUT=30" * ("Timeout" in type(error).__name__)
    return f"The Hub could not be reached ({type(error).__name__}). Check the name and the network{slow}"


def within_seconds(request: Callable[[float], T]) -> T:
    """A name lookup has no time limit of its own, and the client retries, so a thread does the asking."""
    answer: Future[T] = Future()
    seconds = float(os.environ.get("HF_HUB_ETAG_TIMEOUT", _SECONDS))

    def ask() -> None:
        try:
            answer.set_result(request(seconds))
        except Exception as error:  # each HTTP client raises its own types
            answer.set_exception(error)

    Thread(target=ask, daemon=True).start()
    return answer.result(seconds)


def _ask(request: Callable[[float], T]) -> T:
    try:
        return within_seconds(request)
    except Exception as error:
        kinds = {401: FileNotFoundError, 404: FileNotFoundError, 403: PermissionError}
        raise kinds.get(status_of(error) or 0, HubUnreachableError)(explain(error)) from error


def refuse_public(repo_id: str, private: bool | None, token: str | None) -> None:
    """The Hub ignores `private` for a repo that exists."""
    from huggingface_hub import HfApi
    from huggingface_hub.errors import RepositoryNotFoundError

    with suppress(RepositoryNotFoundError):
        if private and HfApi(token=token).repo_info(repo_id).private is False:
            raise PermissionError(
                f"{repo_id} is already public, so a private upload would be visible to all. "
                "Nothing was uploaded. Make "
                "the repo private in its settings, or choose another name."
            )


def locate_model(name: str, subfolder: str = "", **options: Any) -> bool:
    """Refuse a name that is no folder and no repo. False if only the cached copy of the repo can be had."""
    if os.path.isdir(os.path.expanduser(name)):
        return True
    if not could_be_hub_id(name):
        raise FileNotFoundError(f"{name} is neither a folder nor a Hub id. Check the path.")
    if options.get("local_files_only"):
        return False
    import huggingface_hub as hub
    from huggingface_hub.errors import EntryNotFoundError
    from huggingface_hub.utils import build_hf_headers, hf_raise_for_status

    revision, files = (
        options.get("revision"),
        [posixpath.join(subfolder, file) for file in ("model_index.json", "config.json")],
    )

    def request(seconds: float) -> None:
        headers = build_hf_headers(token=options.get("token"))
        for file in files:
            # The client's own calls retry a refusal until the time is up, which would hide its status.
            url = hub.hf_hub_url(name, file, revision=revision)
            response = hub.get_session().head(url, headers=headers, timeout=seconds)
            # A mirror's bare 404 does not say whether the repo or only this file is missing.
            if response.status_code != 404 or "X-Error-Code" in response.headers:
                break
        with suppress(EntryNotFoundError):  # the repo is there, and the loader says what it lacks
            if response.status_code >= 400:
                hf_raise_for_status(response)

    try:
        _ask(request)
    except OSError as error:
        copies = [hub.try_to_load_from_cache(name, file, options.get("cache_dir"), revision) for file in files]
        if not isinstance(error, HubUnreachableError) or not any(isinstance(copy, str) for copy in copies):
            raise type(error)(f"{name} is not a folder, and could not be loaded from the Hub. {error}.") from error
        if not hub.constants.HF_HUB_OFFLINE:
            logging.getLogger(__name__).warning("%s. The cached copy of %s is used.", error, name)
        return False
    return True


def is_in_datasets_cache(name: str, cache_dir: str | None) -> bool:
    from huggingface_hub import constants

    root = Path(cache_dir or os.environ.get("HF_DATASETS_CACHE") or Path(constants.HF_HOME, "datasets")).expanduser()

    def plain(text: str) -> str:
        return re.sub(r"[\W_]", "", text).lower()

    with suppress(OSError):
        return any(plain(folder.name) == plain(name) for folder in root.iterdir())
    return False


def locate_dataset(settings: DataSettings) -> Path | str:
    """A local path, `dead-leaves`, or the commit of a data set on the Hub."""
    name = settings.source
    path = Path(name).expanduser()
    if name == DEAD_LEAVES and not settings.train_data_dir:
        return DEAD_LEAVES
    if path.exists():
        return path
    if settings.train_data_dir or not could_be_hub_id(name):
        raise FileNotFoundError(
            f"The data set {name} does not exist. Check the path, or use a Hub id like owner/name."
        )
    from huggingface_hub import HfApi

    try:
        return str(_ask(lambda seconds: HfApi().dataset_info(name, timeout=seconds)).sha)
    except OSError as error:
        raise type(error)(
            f"{name!r} is not a local path, and could not be loaded from the Hub. {error}. Or pass a local copy, or "
            "use --dataset_name dead-leaves, which is offline."
        ) from error

"""Requests to the Hub, and what their failures mean. The Hub is asked once, briefly, so that mistakes fail fast."""

import os
import re
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import TypeVar

T = TypeVar("T")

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
    message = f"The Hub could not be reached ({type(error).__name__}). Check the name and the network"
    if "Timeout" in type(error).__name__:
        message += ", or allow a slow one more seconds with HF_HUB_ETAG_TIMEOUT=30"
    return message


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


def ask_hub(request: Callable[[float], T]) -> T:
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
                "Nothing was uploaded. Make the repo private in its settings, or choose another name."
            )

"""What the failure of a request to the Hub means. Retries, time limits and the cache are the client's work."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and then each one that it wraps."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def status_of(error: BaseException | None) -> int | None:
    """The HTTP status behind an error, however deeply a library has wrapped it."""
    for cause in causes(error):
        if status := getattr(getattr(cause, "response", None), "status_code", None):
            return int(status)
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


def hub_failure(error: BaseException) -> OSError:
    """The error to raise for a failed request. The client has already retried, and looked in its cache."""
    kinds = {401: FileNotFoundError, 404: FileNotFoundError, 403: PermissionError}
    return kinds.get(status_of(error) or 0, HubUnreachableError)(explain(error))


@contextmanager
def using_token(token: str | None) -> Iterator[None]:
    """Every library below finds the token here, so no request goes without it."""
    before = os.environ.get("HF_TOKEN")
    if token:
        os.environ["HF_TOKEN"] = token
    try:
        yield
    finally:
        if token and before is None:
            del os.environ["HF_TOKEN"]
        elif token and before is not None:
            os.environ["HF_TOKEN"] = before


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

"""Where a data set's name leads: to a local path, to the built-in set, or to the Hub."""

import os
import re
from contextlib import suppress
from pathlib import Path

from .._io import could_be_hub_id, hub_failure
from .settings import DataSettings

DEAD_LEAVES = "dead-leaves"


def is_in_datasets_cache(name: str, cache_dir: str | None) -> bool:
    from huggingface_hub import constants

    root = Path(cache_dir or os.environ.get("HF_DATASETS_CACHE") or Path(constants.HF_HOME, "datasets")).expanduser()

    def plain(text: str) -> str:
        return re.sub(r"[\W_]", "", text).lower()

    with suppress(OSError):
        return any(plain(folder.name) == plain(name) for folder in root.iterdir())
    return False


def _commit_of(name: str) -> str:
    """`dataset_info` would give up at the first 429 or 503, so this asks through the client's own retries."""
    from huggingface_hub import constants
    from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, http_backoff

    response = http_backoff(
        "GET",
        f"{constants.ENDPOINT}/api/datasets/{name}",
        max_retries=3,
        retry_on_status_codes=(429, 500, 502, 503, 504),
        headers=build_hf_headers(),
        timeout=constants.HF_HUB_ETAG_TIMEOUT,
    )
    hf_raise_for_status(response)
    return str(response.json()["sha"])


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
    try:
        return _commit_of(name)
    except Exception as error:  # each HTTP client raises its own types
        failure = hub_failure(error)
        raise type(failure)(
            f"{name!r} is not a local path, and could not be loaded from the Hub. {failure}. Or pass a local copy, or "
            "use --dataset_name dead-leaves, which is offline."
        ) from error

"""Where a data set's name leads: to a local path, to the built-in set, or to the Hub."""

import os
import re
from contextlib import suppress
from pathlib import Path

from .._io import ask_hub, could_be_hub_id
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
        return str(ask_hub(lambda seconds: HfApi().dataset_info(name, timeout=seconds)).sha)
    except OSError as error:
        raise type(error)(
            f"{name!r} is not a local path, and could not be loaded from the Hub. {error}. Or pass a local copy, or "
            "use --dataset_name dead-leaves, which is offline."
        ) from error

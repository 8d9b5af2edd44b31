"""Whether a model's name leads to a folder or to a repo on the Hub."""

import logging
import os
import posixpath
from contextlib import suppress
from typing import Any

from .._io import HubUnreachableError, ask_hub, could_be_hub_id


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

    revision = options.get("revision")
    files = [posixpath.join(subfolder, file) for file in ("model_index.json", "config.json")]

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
        ask_hub(request)
    except OSError as error:
        copies = [hub.try_to_load_from_cache(name, file, options.get("cache_dir"), revision) for file in files]
        if not isinstance(error, HubUnreachableError) or not any(isinstance(copy, str) for copy in copies):
            raise type(error)(f"{name} is not a folder, and could not be loaded from the Hub. {error}.") from error
        if not hub.constants.HF_HUB_OFFLINE:
            logging.getLogger(__name__).warning("%s. The cached copy of %s is used.", error, name)
        return False
    return True

"""Uploads. A token is only ever handed to huggingface_hub."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from huggingface_hub import HfApi
from huggingface_hub.errors import EntryNotFoundError, RevisionNotFoundError

from .._pictures import grid, save_picture
from ..sampling._choice import default_steps
from ..sampling._seeded import default_options, seeded_samples
from . import _card


@contextmanager
def upload_folder(pipeline: Any, safe_serialization: bool, variant: str | None) -> Iterator[Path]:
    """A temporary copy of the pipeline with a fresh sample grid."""
    with tempfile.TemporaryDirectory() as name:
        pipeline.save_pretrained(name, safe_serialization=safe_serialization, variant=variant)
        options = default_options(pipeline)
        options["num_inference_steps"] = options["num_inference_steps"] or min(50, default_steps(pipeline))
        save_picture(grid(seeded_samples(pipeline, 0, 16, **options), least_side=64), Path(name, _card.GRID))
        yield Path(name)


def _has_own_card(api: HfApi, repo_id: str, subfolder: str | None) -> bool:
    with tempfile.TemporaryDirectory() as cache, suppress(EntryNotFoundError, RevisionNotFoundError):
        path = str(PurePosixPath(subfolder or "", _card.CARD))
        return _card.is_users_own(Path(str(api.hf_hub_download(repo_id, path, cache_dir=cache))))
    return False


def push(
    pipeline: Any,
    folder: Path,
    repo_id: str,
    commit_message: str | None,
    private: bool | None,
    token: str | None,
    create_pr: bool,
    subfolder: str | None,
) -> str:
    api = HfApi(token=token)
    try:
        full_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        if not _has_own_card(api, full_id, subfolder):
            _card.write(pipeline, folder, full_id)
        message = commit_message or "Upload FlickerDDPMPipeline"
        commit = api.upload_folder(
            repo_id=full_id, folder_path=folder, path_in_repo=subfolder, commit_message=message, create_pr=create_pr
        )
    except Exception as error:  # the HTTP client's own errors are not wrapped by huggingface_hub
        cause = f"{type(error).__name__}: {error}"
        cause = cause.replace(token.strip(), "***") if isinstance(token, str) and token.strip() else cause
        raise OSError(
            f"Could not push to {repo_id} ({cause}). Nothing local was changed. Check the network and that your token "
            f"may write there (`hf auth login`), then retry with pipe.push_to_hub({repo_id!r})."
        ) from None
    return commit.commit_url

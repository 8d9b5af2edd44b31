"""Uploads. A token is only ever handed to huggingface_hub."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from huggingface_hub import HfApi, get_token
from huggingface_hub.errors import EntryNotFoundError, RevisionNotFoundError
from huggingface_hub.utils import validate_repo_id

from .._display import grid, save_picture
from .._io import explain, refuse_public, status_of, writer_of
from ..sampling import Model
from ._card import CARD, GRID, is_users_own, write_card
from ._weight_files import superseded


@dataclass(frozen=True)
class Upload:
    """Where a push goes, and how. The fields are the arguments of diffusers' `push_to_hub`."""

    repo_id: str
    commit_message: str | None
    private: bool | None
    token: str | None
    create_pr: bool
    variant: str | None
    subfolder: str | None


@contextmanager
def _reported(repo_id: str, token: str | None, retry: str) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:  # the HTTP client's own errors are not wrapped by huggingface_hub
        cause = f"{type(error).__name__}: {error}"
        cause = cause.replace(token.strip(), "***") if isinstance(token, str) and token.strip() else cause
        advice = (
            "Check that your token may write there (`hf auth login`)"
            if status_of(error) in (401, 403)
            else explain(error)
        )
        raise OSError(
            f"Could not push to {repo_id} ({cause}). Nothing local was changed. {advice}, then retry{retry}."
        ) from None


def check_destination(repo_id: str, private: bool | None, token: str | None, create: bool) -> None:
    """Refuse, before any work, a push that would fail at the end of it."""
    validate_repo_id(repo_id)
    if not (token or get_token()):
        raise ValueError("--push_to_hub needs a token, and there is none. Run `hf auth login`, or set HF_TOKEN.")
    api = HfApi(token=token)
    account: dict[str, Any] = {}
    with _reported(repo_id, token, ""):
        try:
            account = api.whoami()
        except Exception as error:
            if status_of(error) != 404:  # a mirror need not know accounts
                raise
        if account.get("auth", {}).get("accessToken", {}).get("role") == "read":
            raise PermissionError(
                "--push_to_hub needs a token that may write, but this one may only read. Make another."
            )
        if create:
            repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        elif "/" not in repo_id and "name" in account:
            repo_id = f"{account['name']}/{repo_id}"
        refuse_public(repo_id, private, token)


def _remote(api: HfApi, repo_id: str, path: PurePosixPath, cache: str) -> Path | None:
    with suppress(EntryNotFoundError, RevisionNotFoundError):
        return Path(str(api.hf_hub_download(repo_id, str(path), cache_dir=cache)))
    return None


def _add_card(model: Model, api: HfApi, repo_id: str, root: PurePosixPath, folder: Path) -> None:
    """Unless the repo has its owner's card, and then the grid only if the repo has none of theirs."""
    with tempfile.TemporaryDirectory() as cache:
        card = _remote(api, repo_id, root / CARD, cache)
        if card is None or not is_users_own(card):
            write_card(model, folder, repo_id, earlier=card)
            return
        picture = _remote(api, repo_id, root / GRID, cache)
        if picture is not None and writer_of(picture) is None:
            (folder / GRID).unlink()


def _stale_files(api: HfApi, repo_id: str, root: PurePosixPath, folder: Path, variant: str | None) -> list[str]:
    with suppress(EntryNotFoundError, RevisionNotFoundError):
        remote = [
            path.name for path in map(PurePosixPath, api.list_repo_files(repo_id)) if path.parent == root / "unet"
        ]
        return [f"unet/{name}" for name in superseded(remote, folder / "unet", variant)]
    return []


def push(model: Model, folder: Path, samples: torch.Tensor, upload: Upload) -> str:
    """Upload `folder`, in which `model` is saved, with a card and a grid of `samples`. Returns the commit's URL."""
    save_picture(grid(samples, least_side=64), folder / GRID, "train")
    api = HfApi(token=upload.token)
    root = PurePosixPath(upload.subfolder or "")
    privately = ", private=True" if upload.private else ""
    retry = f" with pipe.push_to_hub({upload.repo_id!r}{privately})"
    with _reported(upload.repo_id, upload.token, retry):
        full_id = api.create_repo(upload.repo_id, private=upload.private, exist_ok=True).repo_id
        refuse_public(full_id, upload.private, upload.token)
        _add_card(model, api, full_id, root, folder)
        commit = api.upload_folder(
            repo_id=full_id,
            folder_path=folder,
            path_in_repo=upload.subfolder,
            commit_message=upload.commit_message or "Upload FlickerDDPMPipeline",
            create_pr=upload.create_pr,
            delete_patterns=_stale_files(api, full_id, root, folder, upload.variant) or None,
        )
    return commit.commit_url

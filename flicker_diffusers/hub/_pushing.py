"""Uploads. A token is only ever handed to huggingface_hub."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from huggingface_hub import HfApi, get_token
from huggingface_hub.errors import EntryNotFoundError, RevisionNotFoundError
from huggingface_hub.utils import validate_repo_id

from .._locations import explain, refuse_public, status_of, within_seconds
from .._outputs import writer_of
from .._pictures import grid, save_picture
from ..sampling._choice import default_steps
from ..sampling._seeded import default_options, seeded_samples
from . import _card, _layout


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
    api, account = HfApi(token=token), {}
    with _reported(repo_id, token, ""):
        try:
            account = within_seconds(lambda _: api.whoami())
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


def _add_card(pipeline: Any, api: HfApi, repo_id: str, root: PurePosixPath, folder: Path) -> None:
    """Unless the repo has its owner's card, and then the grid only if the repo has none of theirs."""
    with tempfile.TemporaryDirectory() as cache:
        card = _remote(api, repo_id, root / _card.CARD, cache)
        if card is None or not _card.is_users_own(card):
            _card.write(pipeline, folder, repo_id, earlier=card)
            return
        picture = _remote(api, repo_id, root / _card.GRID, cache)
        if picture is not None and writer_of(picture) is None:
            (folder / _card.GRID).unlink()


def _stale_files(api: HfApi, repo_id: str, root: PurePosixPath, folder: Path, variant: str | None) -> list[str]:
    with suppress(EntryNotFoundError, RevisionNotFoundError):
        remote = [
            path.name for path in map(PurePosixPath, api.list_repo_files(repo_id)) if path.parent == root / "unet"
        ]
        return [f"unet/{name}" for name in _layout.superseded(remote, folder / "unet", variant)]
    return []


@contextmanager
def upload_folder(pipeline: Any, safe_serialization: bool, variant: str | None) -> Iterator[Path]:
    """A temporary copy of the pipeline with a fresh sample grid."""
    with tempfile.TemporaryDirectory() as name:
        pipeline.save_pretrained(name, safe_serialization=safe_serialization, variant=variant)
        options = default_options(pipeline)
        options["num_inference_steps"] = options["num_inference_steps"] or min(50, default_steps(pipeline))
        picture = grid(seeded_samples(pipeline, 0, 16, **options), least_side=64)
        save_picture(picture, Path(name, _card.GRID), "train")
        yield Path(name)


def push(
    pipeline: Any,
    repo_id: str,
    commit_message: str | None,
    private: bool | None,
    token: str | None,
    create_pr: bool,
    safe_serialization: bool,
    variant: str | None,
    subfolder: str | None,
) -> str:
    api, root = HfApi(token=token), PurePosixPath(subfolder or "")
    retry = f" with pipe.push_to_hub({repo_id!r}{', private=True' * bool(private)})"
    with upload_folder(pipeline, safe_serialization, variant) as folder, _reported(repo_id, token, retry):
        full_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        refuse_public(full_id, private, token)
        _add_card(pipeline, api, full_id, root, folder)
        return api.upload_folder(
            repo_id=full_id,
            folder_path=folder,
            path_in_repo=subfolder,
            commit_message=commit_message or "Upload FlickerDDPMPipeline",
            create_pr=create_pr,
            delete_patterns=_stale_files(api, full_id, root, folder, variant) or None,
        ).commit_url

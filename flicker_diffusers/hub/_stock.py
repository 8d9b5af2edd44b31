"""Pipelines of diffusers' own classes, which may hold one of our schedulers."""

from pathlib import Path

import torch
from diffusers import DiffusionPipeline

from .._format import FORMAT_KEY
from .._io import StrPath, scratch_folder
from ._layout import INDEX, PACKAGE
from ._loading import load_scheduler
from ._publishing import publish
from ._repository import Repository


def is_own_model(name: StrPath) -> bool:
    """False for a pipeline that one of diffusers' classes saved."""
    index = Repository(name, "", {}).json(INDEX)
    return index is None or FORMAT_KEY in index


def load_stock(name: StrPath, dtype: torch.dtype | None) -> DiffusionPipeline:
    """It runs no code from the repo."""
    repository = Repository(name, "", {})
    index = repository.json(INDEX) or {}
    given = {}
    if index.get("scheduler", [None])[0] == PACKAGE:
        given["scheduler"] = load_scheduler(index, repository.component("scheduler", "scheduler_config.json")[0])
    return DiffusionPipeline.from_pretrained(name, torch_dtype=dtype, **given)


def save_stock(pipeline: DiffusionPipeline, target: Path) -> None:
    """Nothing in `target` changes until every file is on disk."""
    with scratch_folder(target) as folder:
        pipeline.save_pretrained(str(folder))
        publish(folder, target, None)

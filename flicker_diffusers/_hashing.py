"""Hashes of content, for caches and checksums."""

import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch


def file_hash(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def weights_hash(network: Any, left_out: Collection[str] = ()) -> str:
    digest = hashlib.sha256()
    for name, tensor in network.state_dict().items():
        if name not in left_out:
            digest.update(tensor.detach().cpu().flatten().view(torch.uint8).numpy())
    return digest.hexdigest()

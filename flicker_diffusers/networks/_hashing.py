"""A hash of a network's weights, which names them in caches and checkpoints."""

import hashlib
from collections.abc import Collection
from typing import Any

import torch


def weights_hash(network: Any, left_out: Collection[str] = ()) -> str:
    digest = hashlib.sha256()
    for name, tensor in network.state_dict().items():
        if name not in left_out:
            digest.update(tensor.detach().cpu().flatten().view(torch.uint8).numpy())
    return digest.hexdigest()

"""Small tensors as text, so that a config can hold them."""

import base64
from collections.abc import Mapping

import torch
from safetensors.torch import load, save


def pack(tensors: Mapping[str, torch.Tensor]) -> str:
    """A safetensors file of float32 tensors, in base64."""
    plain = {key: value.detach().float().cpu().contiguous() for key, value in tensors.items()}
    return base64.b64encode(save(plain)).decode()


def unpack(text: str) -> dict[str, torch.Tensor]:
    return load(base64.b64decode(text))

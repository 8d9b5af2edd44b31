"""Checks on tensors that every way of sampling shares."""

import torch

from ..noise.generator import check_floating


def check_like(name: str, x: torch.Tensor, like: torch.Tensor) -> None:
    check_floating(name, x)
    if x.shape != like.shape:
        raise ValueError(f"`{name}` has the shape {tuple(x.shape)}, but must match the sample's {tuple(like.shape)}.")


def check_rank(name: str, x: torch.Tensor) -> None:
    check_floating(name, x)
    if x.ndim != 4:
        raise ValueError(
            f"`{name}` has rank {x.ndim} (shape {tuple(x.shape)}), but colored noise needs rank 4: (batch, channels, "
            "height, width). Add the missing axes, or use a stock scheduler for audio, video and token sequences."
        )


def non_finite(where: str) -> FloatingPointError:
    return FloatingPointError(
        f"The sample became non-finite (NaN or infinity) {where}. Run in float32 or bfloat16, lower guidance_scale, "
        "or check the weights."
    )

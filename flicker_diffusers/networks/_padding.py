"""A UNet halves its input several times, so other sizes are padded on the way in and cropped on the way out."""

from collections.abc import Sequence

import torch
from torch.nn import functional


def pad_to_multiple(x: torch.Tensor, unit: int) -> torch.Tensor:
    margins = [margin for side in reversed(x.shape[2:]) for margin in (0, -side % unit)]
    return functional.pad(x, margins) if any(margins) else x


def crop(x: torch.Tensor, size: Sequence[int]) -> torch.Tensor:
    return x[(slice(None), slice(None), *map(slice, size))]

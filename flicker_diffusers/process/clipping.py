"""Limits on a predicted image. They act on pixels, never on whitened values."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Clamp:
    limit: float

    def __call__(self, clean: torch.Tensor) -> torch.Tensor:
        return clean.clamp(-self.limit, self.limit)


@dataclass(frozen=True)
class Threshold:
    """Dynamic thresholding (arXiv 2205.11487): each image is scaled down by a quantile of its magnitudes."""

    quantile: float
    largest_scale: float

    def __call__(self, clean: torch.Tensor) -> torch.Tensor:
        scales = clean.flatten(1).abs().quantile(self.quantile, dim=1).clamp(1, self.largest_scale)
        return (clean / scales.view(-1, *[1] * (clean.ndim - 1))).clamp(-1, 1)

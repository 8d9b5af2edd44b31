"""The coordinates in which a fitted step is diagonal: DCT modes along principal colors, grouped into bands."""

import math
from dataclasses import dataclass
from typing import Literal

import torch

from ..noise import dct, idct, without_autocast

# The lowest modes along each axis get a constant too.
_LOW_MODES = 4


@dataclass(frozen=True)
class Layout:
    """How a pipeline arranges its latents.

    Attributes:
        kind: "grid" is (channels, *size). "packed" is (tokens, channels × 2 × 2), as in Flux; a scheduler is not told
            the height and the width there, so the bands are those of one patch, and the mean. "flat" is any other.
        shape: Of one sample in the fit.
    """

    kind: Literal["grid", "packed", "flat"]
    shape: tuple[int, ...]

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        """(N, channels, *size)."""
        if self.kind == "packed":
            return x.unflatten(2, (-1, 2, 2)).transpose(1, 2)
        return x if self.kind == "grid" else x.reshape(len(x), 1, -1)

    def restore(self, arranged: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
        return (arranged.transpose(1, 2) if self.kind == "packed" else arranged).reshape(-1, *shape)

    def arranged_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.arrange(torch.empty(1, *shape, device="meta")).shape[1:])

    def serves(self, shape: tuple[int, ...]) -> bool:
        """Whether samples of this shape differ from the fitted ones in size alone."""
        channel_axis = -1 if self.kind == "packed" else 0
        return self.kind == "flat" or (
            len(shape) == len(self.shape) and shape[channel_axis] == self.shape[channel_axis]
        )

    def bands(self, shape: tuple[int, ...]) -> torch.Tensor:
        """The band of each mode, flattened: 0 for the mean, and then one for each octave of cycles per pixel."""
        size = self.arranged_shape(shape)[1:]
        if self.kind == "flat":
            return torch.zeros(size, dtype=torch.long, device="cpu")
        if self.kind == "packed":
            bands = torch.tensor([1, 2, 2, 3], device="cpu").repeat(size[0])
        else:
            longest = max(self.shape[1:])
            axes = [torch.arange(n, dtype=torch.float64, device="cpu") * longest / n for n in size]
            frequency = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0).flatten()
            bands = torch.log2(frequency + 1).round().long().clamp(min=1)
        bands[0] = 0
        return bands

    @property
    def lowest(self) -> torch.Tensor:
        """The flat indices of the modes that get a constant, at the fitted size. The mean is first."""
        size = self.arranged_shape(self.shape)[1:]
        side = _LOW_MODES if self.kind == "grid" else 1
        return torch.arange(math.prod(size), device="cpu").view(size)[(slice(side),) * len(size)].flatten()


class Modes:
    """The orthogonal map from samples like `like` to (N, colors, modes), and back."""

    def __init__(self, layout: Layout, colors: torch.Tensor, like: torch.Tensor) -> None:
        self.layout = layout
        self.shape = tuple(like.shape[1:])
        self.size = layout.arranged_shape(self.shape)[1:]
        self.colors = colors.to(like)
        # Another size may reach a frequency that the fitted one lacks.
        self.bands = layout.bands(self.shape).clamp(max=layout.bands(layout.shape).max()).to(like.device)
        self.lowest = layout.lowest.to(like.device)

    def of(self, x: torch.Tensor) -> torch.Tensor:
        with without_autocast(x.device):
            return self.colors.T @ dct(self.layout.arrange(x)).flatten(2)

    def to_sample(self, modes: torch.Tensor) -> torch.Tensor:
        with without_autocast(modes.device):
            return self.layout.restore(idct((self.colors @ modes).unflatten(2, self.size)), self.shape).contiguous()

    def add_constants(self, modes: torch.Tensor, constants: torch.Tensor) -> torch.Tensor:
        """At another size than the fitted one, only the mean keeps its meaning."""
        if self.shape == self.layout.shape:
            return modes.index_add(2, self.lowest, constants.expand(len(modes), -1, -1))
        growth = math.sqrt(math.prod(self.shape) / math.prod(self.layout.shape))
        return modes.index_add(2, self.lowest[:1], growth * constants[:, :1].expand(len(modes), -1, -1))

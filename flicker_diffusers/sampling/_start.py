"""A start with the mean and the spectrum that x_t has on the data, for schedules that end with signal left."""

from dataclasses import dataclass

import torch

from ..noise import dct, idct, without_autocast
from ..process import ForwardProcess, Level


def half_octaves(frequency: torch.Tensor) -> torch.Tensor:
    """The band of each DCT frequency, numbered from 0 without gaps."""
    return torch.unique((2 * torch.log2(frequency.double() + 1)).round(), return_inverse=True)[1]


@dataclass(frozen=True)
class DataMoments:
    """A Gaussian summary of the data, small at any resolution."""

    colors: torch.Tensor  # (C, C): one principal color a column
    mean: torch.Tensor  # (C, ≤8 along each axis): of the lowest modes
    variance: torch.Tensor  # (C, bands along each axis)


class MeasuredStart:
    """Works on modes: DCT coefficients along the data's principal colors, for the size and device of `like`."""

    def __init__(self, process: ForwardProcess, moments: DataMoments, level: Level, like: torch.Tensor) -> None:
        self.process = process
        self.level = level
        self.colors = moments.colors.to(like)
        self.data_mean = like.new_zeros(like.shape[1:])
        self.data_mean[tuple(map(slice, moments.mean.shape))] = moments.mean.to(like)
        variance = moments.variance
        for axis, n in enumerate(like.shape[2:], start=1):
            variance = variance.index_select(axis, half_octaves(torch.arange(n, device="cpu")))
        self.data_over_noise = variance.to(like) / process.mode_variances(like)
        self.scale = (level.signal**2 * self.data_over_noise + level.noise**2).sqrt()

    def to_pixels(self, modes: torch.Tensor) -> torch.Tensor:
        with without_autocast(modes.device):
            return idct(torch.einsum("nd...,cd->nc...", modes, self.colors)).contiguous()

    def to_modes(self, pixels: torch.Tensor) -> torch.Tensor:
        with without_autocast(pixels.device):
            return torch.einsum("nc...,cd->nd...", dct(pixels), self.colors)

    def modes_from_white(self, white: torch.Tensor, gain: torch.Tensor | float = 1.0) -> torch.Tensor:
        return self.level.signal * self.data_mean + self.scale * gain * self.to_modes(self.process.colorize(white))

    def from_white(self, white: torch.Tensor) -> torch.Tensor:
        return self.to_pixels(self.modes_from_white(white))

    def to_white(self, sample: torch.Tensor) -> torch.Tensor:
        centred = self.to_modes(sample) - self.level.signal * self.data_mean
        return self.process.whiten(self.to_pixels(centred / self.scale))

"""A start with the mean and the spectrum that x_t has on the data, for schedules that end with signal left."""

import torch

from ..noise import DataMoments, dct, half_octaves, idct, without_autocast
from .forward import ForwardProcess
from .schedules import Level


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

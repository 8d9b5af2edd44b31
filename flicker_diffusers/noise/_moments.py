"""The mean and the spectrum of the data, from which the start of sampling is drawn."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from safetensors import SafetensorError
from torch.nn import functional

from .._io.tensors import pack, unpack
from ._dct import dct

_MEAN_MODES = 8
# The modes below this index are each a band of their own.
_LAYOUT_MODES = 4
MOMENT_IMAGES = 10_000


def half_octaves(frequency: torch.Tensor) -> torch.Tensor:
    """The band of each DCT frequency, numbered from 0 without gaps."""
    return torch.unique((2 * torch.log2(frequency.double() + 1)).round(), return_inverse=True)[1]


@dataclass(frozen=True)
class DataMoments:
    """A Gaussian summary of the data, small at any resolution."""

    colors: torch.Tensor  # (C, C): one principal color a column
    mean: torch.Tensor  # (C, ≤8 along each axis): of the lowest modes
    variance: torch.Tensor  # (C, bands along each axis)


def measure_moments(batches: Iterable[torch.Tensor]) -> DataMoments:
    count = 0
    total = torch.zeros(())
    products = torch.zeros(())
    for batch in batches:
        modes = dct(batch.detach().cpu().double())
        count = count + len(batch)
        total = total + modes.sum(0)
        products = products + torch.einsum("nc...,nd...->cd...", modes, modes)
    if count < 2 or not products.isfinite().all():
        raise ValueError(
            f"A start is measured on two or more finite samples, but got {count}, or some were not finite."
        )
    lowest: Any = (..., *[slice(_MEAN_MODES)] * (total.ndim - 1))
    mean = (total / count)[lowest]
    covariance = products / count
    covariance[lowest] -= mean[:, None] * mean
    colors = torch.linalg.eigh(covariance.flatten(2).sum(2)).eigenvectors.flip(1)
    variance = torch.einsum("ce,cd...,de->e...", colors, covariance, colors).clamp(min=0)
    for n in total.shape[1:]:  # the mean over each band, one axis at a time
        members = functional.one_hot(half_octaves(torch.arange(n))).double()
        variance = variance.movedim(1, -1) @ (members / members.sum(0))
    return DataMoments(colors.float(), torch.einsum("c...,cd->d...", mean, colors).float(), variance.float())


@dataclass(frozen=True)
class SavedStart:
    """The moments with the size that they were measured at, so that they serve other sizes too."""

    moments: DataMoments
    size: tuple[int, ...]

    @classmethod
    def measure(cls, batches: Iterable[torch.Tensor]) -> "SavedStart":
        stream = iter(batches)
        first = next(stream, torch.empty(0, 1, 1))
        if first.ndim < 3:
            raise ValueError(f"Samples have the shape (batch, channels, *grid), but got {tuple(first.shape)}.")
        return cls(measure_moments(itertools.chain([first], stream) if len(first) else ()), tuple(first.shape[2:]))

    def to_text(self) -> str:
        return pack({**vars(self.moments), "size": torch.tensor(self.size)})

    @classmethod
    def from_text(cls, text: str) -> "SavedStart":
        try:
            tensors = unpack(text)
            size = tuple(tensors.pop("size").long().tolist())
            return cls(DataMoments(**tensors), size)
        except (KeyError, TypeError, ValueError, SafetensorError) as error:
            raise ValueError(f"`start_moments` is damaged ({error!r}). Restore it, or set it to null.") from error

    def moments_for(self, shape: tuple[int, ...]) -> DataMoments:
        """For samples of `shape`. The lowest modes stretch with the picture, and the others keep their frequency."""
        channels, *size = shape
        if (channels, len(size)) != (len(self.moments.colors), len(self.size)):
            raise ValueError(
                f"The start was measured on samples of shape {(len(self.moments.colors), *self.size)}, but these have "
                f"{tuple(shape)}. Measure it on this model's own data."
            )
        if tuple(size) == self.size:
            return self.moments
        variance = self.moments.variance
        for axis, (new, old) in enumerate(zip(size, self.size, strict=True), start=1):
            variance = variance.index_select(axis, _source_bands(new, old))
        growth = math.prod(size) / math.prod(self.size)
        variance[(slice(None), *[slice(_LAYOUT_MODES)] * len(size))] *= growth
        mean = self.moments.mean[(slice(None), *map(slice, size))] * math.sqrt(growth)
        return DataMoments(self.moments.colors, mean, variance)


def _source_bands(new: int, old: int) -> torch.Tensor:
    """For each band of an axis of length `new`, the measured band that stands for it."""
    index = torch.arange(new, device="cpu")
    bands = half_octaves(index)
    centres = torch.bincount(bands, index.double()) / torch.bincount(bands)
    places = torch.where(centres < _LAYOUT_MODES, centres, centres * old / new).round().long().clamp(max=old - 1)
    return half_octaves(torch.arange(old, device="cpu"))[places]

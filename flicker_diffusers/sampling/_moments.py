"""The mean and the spectrum of the data, from which the start of sampling is drawn."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.nn import functional

from ..noise import dct
from ._start import DataMoments, half_octaves

_MEAN_MODES = 8
MOMENT_IMAGES = 10_000


def measure_moments(batches: Iterable[torch.Tensor]) -> DataMoments:
    count = 0
    total = torch.zeros(())
    products = torch.zeros(())
    for batch in batches:
        modes = dct(batch.double())
        count = count + len(batch)
        total = total + modes.sum(0)
        products = products + torch.einsum("nc...,nd...->cd...", modes, modes)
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

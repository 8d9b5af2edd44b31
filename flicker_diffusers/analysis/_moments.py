"""The mean and the spectrum of the data, from which the start of sampling is drawn."""

from collections.abc import Iterable

import torch
from torch.nn import functional

from ..noise._dct import dct2
from ..sampling._start import DataMoments, half_octaves

_MEAN_MODES = 8
MOMENT_IMAGES = 10_000


def measure_moments(batches: Iterable[torch.Tensor]) -> DataMoments:
    count, total, products = 0, torch.zeros(()), torch.zeros(())
    for batch in batches:
        modes = dct2(batch.double())
        count, total = count + len(batch), total + modes.sum(0)
        products = products + torch.einsum("nchw,ndhw->cdhw", modes, modes)
    mean = (total / count)[:, :_MEAN_MODES, :_MEAN_MODES]
    covariance = products / count
    covariance[..., :_MEAN_MODES, :_MEAN_MODES] -= mean[:, None] * mean
    colors = torch.linalg.eigh(covariance.sum((2, 3))).eigenvectors.flip(1)
    variance = torch.einsum("ce,cdhw,de->ehw", colors, covariance, colors).clamp(min=0)
    rows, columns = (functional.one_hot(half_octaves(torch.arange(n))).double() for n in total.shape[1:])
    banded = (rows / rows.sum(0)).T @ variance @ (columns / columns.sum(0))
    return DataMoments(colors.float(), torch.einsum("chw,cd->dhw", mean, colors).float(), banded.float())

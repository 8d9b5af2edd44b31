"""The covariance Σ = (1 − s) I + s K, with K(i, j) = (Manhattan distance + 1)^-η, in float64 on the CPU."""

import math
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Kernel:
    eta: float
    strength: float = 1.0

    def at(self, distance_plus_one: torch.Tensor) -> torch.Tensor:
        return torch.where(distance_plus_one == 1, 1.0, self.strength * distance_plus_one**-self.eta)


def _offsets(n: int) -> torch.Tensor:
    return torch.arange(n, dtype=torch.float64, device="cpu")


def kernel_table(kernel: Kernel, *size: int) -> torch.Tensor:
    """The covariance at each offset along the axes."""
    distance = torch.ones((), dtype=torch.float64, device="cpu")
    for n in size:
        distance = distance[..., None] + _offsets(n)
    return kernel.at(distance)


def dense_covariance(kernel: Kernel, *size: int) -> torch.Tensor:
    """(n, n), for the n points in row-major order."""
    points = torch.cartesian_prod(*map(_offsets, size)).view(-1, len(size))
    return kernel.at(torch.cdist(points, points, p=1) + 1)


def circulant_eigenvalues(kernel: Kernel, *size: int) -> torch.Tensor:
    """The real FFT's spectrum of the periodic field, twice as long each way, whose corner has covariance Σ.

    The kernel is a positive mixture of separable exponentials, so only rounding makes one negative.
    """
    table = kernel_table(kernel, *(n + 1 for n in size))
    for axis, n in enumerate(size):
        table = torch.cat([table, table.narrow(axis, 1, n - 1).flip(axis)], dim=axis)
    return torch.fft.rfftn(table).real.clamp(min=0)


def _against_cosine_autocorrelation(table: torch.Tensor) -> torch.Tensor:
    """Σ_d table(|d|) r_k(d) on the last axis, where r_k is the autocorrelation of DCT vector k.

    r_k(d) = (1 − d/n) cos(πkd/n) − sin(πkd/n) / (n sin(πk/n)); the second term is absent at k = 0.
    """
    n = table.shape[-1]
    index = _offsets(n)
    both_signs = table * (2 - (index == 0).double())
    result = torch.fft.rfft(both_signs * (1 - index / n), n=2 * n).real[..., :n].clone()
    minus_sines = torch.fft.rfft(both_signs, n=2 * n).imag[..., 1:n]
    result[..., 1:] += minus_sines / (n * torch.sin(math.pi / n * index[1:]))
    return result


def mode_variances(kernel: Kernel, *size: int) -> torch.Tensor:
    """m = diag(C Σ Cᵀ), without a dense matrix."""
    table = kernel_table(kernel, *size)
    for _ in size:
        table = _against_cosine_autocorrelation(table.movedim(0, -1))
    return table

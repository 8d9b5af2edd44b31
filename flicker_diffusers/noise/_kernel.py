"""The covariance Σ(i, j) = (Manhattan distance + 1)^-η, in float64 on the CPU."""

import math

import torch


def kernel_table(eta: float, height: int, width: int) -> torch.Tensor:
    """(height, width): the covariance at each vertical and horizontal offset."""
    rows, columns = (torch.arange(n, dtype=torch.float64, device="cpu") for n in (height, width))
    return (rows[:, None] + columns + 1) ** -eta


def dense_covariance(eta: float, height: int, width: int) -> torch.Tensor:
    """(HW, HW), pixels in row-major order."""
    rows, columns = (torch.arange(n, device="cpu") for n in (height, width))
    down, across = ((axis[:, None] - axis).abs() for axis in (rows, columns))
    return kernel_table(eta, height, width)[down[:, None, :, None], across[None, :, None, :]].flatten(2).flatten(0, 1)


def circulant_eigenvalues(eta: float, height: int, width: int) -> torch.Tensor:
    """(2H, W + 1): the spectrum of the periodic 2H×2W field whose corner has covariance Σ.

    The kernel is a positive mixture of separable exponentials, so only rounding makes one negative.
    """
    table = kernel_table(eta, height + 1, width + 1)
    table = torch.cat([table, table[1:-1].flip(0)])
    table = torch.cat([table, table[:, 1:-1].flip(1)], dim=1)
    return torch.fft.rfft2(table).real.clamp(min=0)


def _against_cosine_autocorrelation(table: torch.Tensor) -> torch.Tensor:
    """Σ_d table(|d|) r_k(d) on the last axis, where r_k is the autocorrelation of DCT vector k.

    r_k(d) = (1 − d/n) cos(πkd/n) − sin(πkd/n) / (n sin(πk/n)); the second term is absent at k = 0.
    """
    n = table.shape[-1]
    index = torch.arange(n, dtype=torch.float64, device="cpu")
    both_signs = table * torch.where(index == 0, 1.0, 2.0)
    result = torch.fft.rfft(both_signs * (1 - index / n), n=2 * n).real[..., :n].clone()
    minus_sines = torch.fft.rfft(both_signs, n=2 * n).imag[..., 1:n]
    result[..., 1:] += minus_sines / (n * torch.sin(math.pi / n * index[1:]))
    return result


def mode_variances(eta: float, height: int, width: int) -> torch.Tensor:
    """(H, W): m = diag(C Σ Cᵀ), without a dense matrix."""
    table = kernel_table(eta, height, width)
    return _against_cosine_autocorrelation(_against_cosine_autocorrelation(table.T).T)

"""Draws on large grids: the corner of a periodic field that is twice as long each way, drawn in Fourier space."""

import math
from collections.abc import Callable
from functools import lru_cache

import torch

from . import _kernel
from ._cache import CACHE_SIZE
from ._dct import in_strips

# One long FFT does not fit a CPU's cache. Above this length, a signal is transformed as rows of `ROW` values.
LONG_SIGNAL = 2**16
ROW = 2048


def _placed(variances: torch.Tensor, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    """Deviations for the real and the imaginary part of each mode, with the last axis first."""
    for edge in (0, -1):  # irfft discards the imaginary half of these
        variances[..., edge] *= 2
    return variances.sqrt().movedim(-1, 0).contiguous().to(dtype).to(device)


@lru_cache(maxsize=CACHE_SIZE)
@torch.inference_mode(False)
def _amplitudes(
    kernel: _kernel.Kernel, size: tuple[int, ...], device: torch.device, dtype: torch.dtype
) -> torch.Tensor:
    half_period = math.prod(size) * 2 ** (len(size) - 1)
    return _placed(_kernel.circulant_eigenvalues(kernel, *size) * half_period, device, dtype)


@lru_cache(maxsize=CACHE_SIZE)
@torch.inference_mode(False)
def _folded_tables(
    kernel: _kernel.Kernel, rows: int, width: int, device: torch.device, dtype: torch.dtype
) -> tuple[torch.Tensor, torch.Tensor]:
    """The amplitudes of a period that is folded into rows, and Cooley and Tukey's twiddle factors."""
    period = rows * width
    columns = torch.arange(width // 2 + 1, device="cpu")
    row_numbers = torch.arange(rows, device="cpu")
    frequency = row_numbers[:, None] * width + columns
    eigenvalues = _kernel.circulant_eigenvalues(kernel, period // 2)[torch.minimum(frequency, period - frequency)]
    twiddle = torch.exp(2j * math.pi / period * torch.outer(columns, row_numbers).double())
    return _placed(eigenvalues * (period // 2), device, dtype), twiddle.to(dtype.to_complex()).to(device)


def _half_of_inverse(modes: torch.Tensor, scale: torch.Tensor | None = None) -> torch.Tensor:
    return torch.fft.ifft(modes if scale is None else modes * scale)[..., : modes.shape[-1] // 2]


def draw(
    kernel: _kernel.Kernel,
    size: tuple[int, ...],
    white: Callable[[tuple[int, ...]], torch.Tensor],
    device: torch.device,
    dtype: torch.dtype,
) -> torch.Tensor:
    """Noise of shape (..., *size). `white` makes white noise with the batch's axes before those that it is given."""

    def modes(amplitudes: torch.Tensor) -> torch.Tensor:
        return torch.view_as_complex(white((*amplitudes.shape, 2)))

    ndim = len(size)
    length = size[-1]
    if ndim == 1 and length > LONG_SIGNAL:
        amplitudes, twiddle = _folded_tables(kernel, math.ceil(2 * length / ROW), ROW, device, dtype)
        field = in_strips(lambda x, a, w: torch.fft.ifft(x * a) * w, modes(amplitudes), amplitudes, twiddle)
        rows = in_strips(lambda x: torch.fft.irfft(x)[..., : ROW // 2], field.mT)
        return rows.mT.flatten(-2)[..., :length]
    amplitudes = _amplitudes(kernel, size, device, dtype)
    field = modes(amplitudes) * amplitudes if ndim == 1 else modes(amplitudes)
    for axis in range(ndim - 1):  # the first pass also scales, while its strip is in the cache
        field = in_strips(_half_of_inverse, field, *([] if axis else [amplitudes])).movedim(-1, -ndim)
    return in_strips(lambda x: torch.fft.irfft(x)[..., :length], field)

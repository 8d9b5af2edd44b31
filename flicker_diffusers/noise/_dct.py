"""The orthonormal DCT-II on the trailing axes, written C in the formulas."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import Any

import torch

# Up to this length a matrix product beats the FFT.
_MATRIX_LIMIT = 256
_STRIP_VALUES = 2**17


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return (
        torch.autocast(device.type, enabled=False)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
        else nullcontext()
    )


def in_strips(function: Callable[..., torch.Tensor], x: torch.Tensor, *tables: torch.Tensor) -> torch.Tensor:
    """Apply a function of the last axis to a few rows at a time, with the same rows of each table.

    A chain of 1-D transforms then stays in a CPU's cache. An accelerator takes all rows at once.
    """
    if any(part.ndim < 2 for part in (x, *tables)):
        return function(x, *tables)
    rows = max(4, _STRIP_VALUES * x.shape[-2] // x.numel()) if x.device.type == "cpu" else x.shape[-2]
    strips = zip(*(part.split(rows, dim=-2) for part in (x, *tables)), strict=True)
    return torch.cat([function(*strip) for strip in strips], dim=-2)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def dct_matrix(n: int, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    """(n, n), with one basis vector a row."""
    index = torch.arange(n, dtype=torch.float64, device="cpu")
    matrix = torch.cos(math.pi / n * index[:, None] * (index + 0.5)) * math.sqrt(2 / n)
    matrix[0] /= math.sqrt(2)
    return matrix.to(dtype).to(device)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _twiddle(n: int, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    """The half-sample shift and the normalisation that turn a zero-padded FFT into the DCT."""
    index = torch.arange(n, dtype=torch.float64, device="cpu")
    twiddle = torch.exp(-0.5j * math.pi / n * index) * math.sqrt(2 / n)
    twiddle[0] /= math.sqrt(2)
    return twiddle.to(dtype.to_complex()).to(device)


def dct1(x: torch.Tensor, inverse: bool = False) -> torch.Tensor:
    """The transform, or its inverse, along the last axis."""
    n = x.shape[-1]
    if n <= _MATRIX_LIMIT:
        matrix = dct_matrix(n, x.device, x.dtype)
        return x @ (matrix if inverse else matrix.T)
    twiddle = _twiddle(n, x.device, x.dtype)
    if not inverse:
        return (torch.fft.rfft(x, n=2 * n)[..., :n] * twiddle).real
    weights = twiddle.conj() * n
    weights[0] *= 2  # irfft counts every bin twice but the first
    return torch.fft.irfft(x * weights, n=2 * n)[..., :n]


def _all_axes(x: torch.Tensor, ndim: int | None, inverse: bool) -> torch.Tensor:
    ndim = x.ndim - 2 if ndim is None else ndim
    transform = partial(dct1, inverse=inverse)
    is_small = max(x.shape[-ndim:]) <= _MATRIX_LIMIT
    with without_autocast(x.device):
        for _ in range(ndim):  # each axis takes its turn as the last
            x = x.movedim(-ndim, -1)
            x = transform(x) if is_small else in_strips(transform, x)
    return x


def dct(x: torch.Tensor, ndim: int | None = None) -> torch.Tensor:
    """C x over the last `ndim` axes. By default over all but the batch and the channels."""
    return _all_axes(x, ndim, inverse=False)


def idct(x: torch.Tensor, ndim: int | None = None) -> torch.Tensor:
    """Cᵀ x, the inverse of `dct`."""
    return _all_axes(x, ndim, inverse=True)

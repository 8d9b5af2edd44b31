"""Power spectra in the unitary DFT, where white noise has power 1. k counts cycles across the shorter side."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from .._config import check_choice
from ..data import ImageDataset
from ..noise import ColoredNoiseGenerator, _kernel
from ..noise._dct import dct2, dct_matrix

__all__ = ["Spectrum", "measure_spectrum", "noise_power", "radial_average", "spectral_mismatch"]

Rings = Literal["nearest", "floor"]
# A mode that never varies, such as a blank border's, still gets this share of the mean variance.
_NOISE_FLOOR = 1e-4


def wavenumbers(height: int, width: int) -> np.ndarray:
    """(H, W): |k| of each DFT mode."""
    return np.hypot(np.fft.fftfreq(height)[:, None], np.fft.fftfreq(width)) * min(height, width)


def radial_average(values: np.ndarray, rings: Rings = "nearest") -> np.ndarray:
    """(..., H, W) → (..., K): the mean over the modes whose |k| rounds to 0, 1, ... up to the Nyquist limit."""
    check_choice("rings", rings, ("nearest", "floor"))
    return _ring_means(values, wavenumbers(*values.shape[-2:]) + (0.5 if rings == "nearest" else 1e-9))


def _ring_means(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    ring, count = radii.astype(int).ravel(), min(radii.shape) // 2 + 1
    sums = np.stack([np.bincount(ring, plane)[:count] for plane in values.reshape(-1, radii.size)])
    return (sums / np.bincount(ring)[:count]).reshape(*values.shape[:-2], count)


def fourier(images: torch.Tensor) -> torch.Tensor:
    """The unitary DFT in float64, on the CPU."""
    return torch.fft.fft2(images.detach().cpu().double(), norm="ortho")


def abs2(modes: torch.Tensor) -> torch.Tensor:
    return modes.real.square() + modes.imag.square()


@dataclass(frozen=True)
class Spectrum:
    """Second moments of a set of images, each (H, W) and averaged over the channels."""

    count: int
    power: np.ndarray
    """The mean |x̃|² of each DFT mode: the paper's P."""
    variance: np.ndarray
    """The same without the mean image: the paper's D."""
    dct_variance: np.ndarray
    """The variance of each orthonormal DCT-II mode."""

    def noise_spectrum(self) -> np.ndarray:
        """The `spectrum` that gives `ColoredNoiseGenerator` these images' variance in every DCT mode."""
        if self.dct_variance.mean() < 1e-12:
            raise ValueError("The images are all the same, so they have no spectrum to give the noise. Use more.")
        floored = np.maximum(self.dct_variance, _NOISE_FLOOR * self.dct_variance.mean())
        return np.array([[float(f"{value:.5g}") for value in row] for row in floored])  # short in a config


def measure_spectrum(
    images: ImageDataset | torch.Tensor | Iterable[torch.Tensor], limit: int | None = None
) -> Spectrum:
    """Stream a data set (`limit` images of it), a tensor (N, C, H, W), or batches of that shape."""
    if isinstance(images, ImageDataset):
        return measure_spectrum(images.batches(limit, "Spectrum"))
    if isinstance(images, torch.Tensor):
        return measure_spectrum(images[:limit].split(256))
    count, total, power, dct_power = 0, *(torch.zeros((), dtype=torch.float64),) * 3
    for batch in images:
        if batch.ndim != 4 or not batch.is_floating_point() or not batch.isfinite().all():
            raise ValueError(f"Expected finite float images (N, C, H, W), but got {batch.dtype} {tuple(batch.shape)}.")
        batch = batch.detach().cpu().double()
        count, total = count + len(batch), total + batch.sum(0)
        power, dct_power = power + abs2(fourier(batch)).sum(0), dct_power + dct2(batch).square().sum(0)
    if count == 0:
        raise ValueError("There are no images to measure. Pass at least one.")
    mean, unbiased = total / count, count / max(1, count - 1)
    variance = (power / count - abs2(fourier(mean))).clamp(min=0) * unbiased
    dct_variance = (dct_power / count - dct2(mean).square()).clamp(min=0) * unbiased
    return Spectrum(count, *(values.mean(0).numpy() for values in (power / count, variance, dct_variance)))


def noise_power(noise: ColoredNoiseGenerator | None, height: int, width: int) -> np.ndarray:
    """(H, W): the exact power Σ̃ of a noise in each DFT mode. None is white noise."""
    if noise is None:
        return np.ones((height, width))
    if noise.config.spectrum is not None:
        bases = [dct_matrix(n, torch.device("cpu"), torch.float64) for n in (height, width)]
        rows, columns = (abs2(torch.fft.fft(basis, norm="ortho")) for basis in bases)
        return (rows.T @ noise.mode_variances(height, width) @ columns).numpy()
    table = _kernel.kernel_table(noise.config.eta, height, width).numpy()
    for n in (height, width):  # the offset ±d occurs n − d times
        table = np.fft.fft(table.T * np.where(np.arange(n) == 0, 1, 2 * (1 - np.arange(n) / n))).real
    return table


def spectral_mismatch(
    spectrum: Spectrum,
    noise: ColoredNoiseGenerator | None,
    signal_level: float = 0.0,
    basis: Literal["dft", "dct"] = "dft",
) -> np.ndarray:
    """(K,): L(k) = D(k, T) − D_data(k) = (1 − ᾱ_T)(Σ̃ − D_data), where `signal_level` is ᾱ_T.

    Measured-spectrum noise has none in the DCT, where it is defined. The paper's DFT also sees the
    jump between opposite borders, which depends on correlations between DCT modes, so a little remains.
    """
    check_choice("basis", basis, ("dft", "dct"))
    size = spectrum.variance.shape
    if basis == "dft":
        return (1 - signal_level) * radial_average(noise_power(noise, *size) - spectrum.variance)
    excess = (1 if noise is None else noise.mode_variances(*size).numpy()) - spectrum.dct_variance
    rows, columns = (np.arange(n) / (2 * n) for n in size)
    return (1 - signal_level) * _ring_means(excess, np.hypot(rows[:, None], columns) * min(size) + 0.5)

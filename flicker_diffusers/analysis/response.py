"""γ(k, t) and R²(k, t): how linear the network is, mode by mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from tqdm.auto import tqdm

from .._validation import check_choice, check_count
from ..pipeline import FlickerDDPMPipeline
from ._probe import Images, Probe, image_batches
from .spectra import fourier

__all__ = ["LinearResponse", "linear_response"]


@dataclass(frozen=True)
class LinearResponse:
    """The fit ε̃_θ(k) = √(1 − ᾱ) γ x̃(k) + c. Arrays are (timesteps, H, W), averaged over the channels."""

    timesteps: list[int]
    gamma: np.ndarray
    r_squared: np.ndarray
    r_squared_joint: np.ndarray
    """With all channels of the mode as regressors. Mixing colors is linear, but lowers `r_squared`."""


def _regress(count: int, mean: torch.Tensor, products: torch.Tensor) -> tuple[np.ndarray, ...]:
    """From the sums over z = (x̃ of each channel, s̃ of each channel) and over z zᴴ."""
    channels, mean = mean.shape[-1] // 2, mean / count
    covariance = products / count - mean[..., :, None] * mean[..., None, :].conj()
    inputs, cross = covariance[..., :channels, :channels], covariance[..., :channels, channels:]
    variances = covariance.diagonal(dim1=-2, dim2=-1).real.clamp(min=1e-30)
    of_input, of_output, shared = variances[..., :channels], variances[..., channels:], cross.diagonal(0, -2, -1).real
    explained = (cross.conj() * (torch.linalg.pinv(inputs, hermitian=True) @ cross)).sum(-2).real
    fits = (-shared / of_input, shared**2 / (of_input * of_output), explained / of_output)
    return tuple(values.mean(-1).numpy() for values in fits)


def linear_response(
    pipeline: FlickerDDPMPipeline,
    images: Images,
    timesteps: Sequence[int],
    num_samples: int = 512,
    probe: Literal["own", "white"] = "own",
    seed: int = 0,
) -> LinearResponse:
    """Regress the network's output on its input, over real images noised to each of the descending `timesteps`.

    `probe="own"` uses the noise that the model was trained on. "white" is what the paper's code used.
    """
    check_choice("probe", probe, ("own", "white"))
    check_count("The number of images to regress on", min(num_samples, len(images)), least=8)
    model, generator, fits = Probe(pipeline), torch.Generator().manual_seed(seed), []
    grid = model.process.schedule.checked(timesteps)
    for timestep in tqdm(grid, f"Response to {probe} noise", leave=False):
        count, total, products = 0, torch.zeros(()), torch.zeros(())
        for clean in image_batches(images, num_samples, model.shape):
            noisy = model.noised(clean, timestep, generator, white=probe == "white")
            modes = fourier(torch.cat([noisy, model.drift(noisy, timestep)], dim=1)).permute(2, 3, 1, 0)
            count, total, products = count + len(clean), total + modes.sum(-1), products + modes @ modes.mH
        fits.append(_regress(count, total, products))
    return LinearResponse(grid, *(np.stack(values) for values in zip(*fits, strict=True)))

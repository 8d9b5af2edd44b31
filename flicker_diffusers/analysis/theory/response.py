"""γ(k, t) and R²(k, t): how linear the network is, mode by mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from tqdm.auto import tqdm

from ..._hardware import full_precision
from ..._validation import check_choice, check_count
from ...pipeline import FlickerDDPMPipeline
from ..spectra import fourier
from ._probe import Images, Probe, image_batches

__all__ = ["LinearResponse", "linear_response"]


@dataclass(frozen=True)
class LinearResponse:
    """The fit ε̃_θ(k) = √(1 − ᾱ) γ x̃(k) + c. Arrays are (timesteps, H, W), averaged over the channels.

    Attributes:
        timesteps: Descending.
        gamma: The slope γ of each mode.
        r_squared: The share of the output's variance that the fit explains.
        r_squared_joint: With all channels of the mode as regressors. Mixing colors is linear, but lowers `r_squared`.
    """

    timesteps: list[int]
    gamma: np.ndarray
    r_squared: np.ndarray
    r_squared_joint: np.ndarray


def _regress(count: int, mean: torch.Tensor, products: torch.Tensor) -> tuple[np.ndarray, ...]:
    """From the sums over z = (x̃ of each channel, s̃ of each channel) and over z zᴴ."""
    channels = mean.shape[-1] // 2
    mean = mean / count
    covariance = products / count - mean[..., :, None] * mean[..., None, :].conj()
    inputs = covariance[..., :channels, :channels]
    cross = covariance[..., :channels, channels:]
    variances = covariance.diagonal(dim1=-2, dim2=-1).real.clamp(min=1e-30)
    of_input = variances[..., :channels]
    of_output = variances[..., channels:]
    shared = cross.diagonal(0, -2, -1).real
    explained = (cross.conj() * (torch.linalg.pinv(inputs, hermitian=True) @ cross)).sum(-2).real
    fits = (-shared / of_input, shared**2 / (of_input * of_output), explained / of_output)
    return tuple(values.mean(-1).numpy() for values in fits)


@full_precision()
def linear_response(
    pipeline: FlickerDDPMPipeline,
    images: Images,
    timesteps: Sequence[int],
    num_samples: int = 512,
    probe: Literal["own", "white"] = "own",
    seed: int = 0,
) -> LinearResponse:
    """Regress the network's output on its input, over real images that are noised to each timestep.

    Args:
        pipeline: A DDPM for pictures, with some signal at every step.
        images: Its data: a data set, or a tensor (N, C, H, W) in [-1, 1].
        timesteps: Descending whole timesteps.
        num_samples: The images to regress on, at least 8.
        probe: "own" is the noise that the model was trained on. "white" is what the paper's code used.
        seed: Of the noise.

    Returns:
        γ and R² of each timestep and mode.

    Raises:
        ValueError: The model is of another kind, the images do not fit it, or a count is out of range.
    """
    check_choice("probe", probe, ("own", "white"))
    check_count("The number of images to regress on", min(num_samples, len(images)), least=8)
    model = Probe(pipeline.as_model())
    generator = torch.Generator().manual_seed(seed)
    fits = []
    grid = model.process.schedule.checked(timesteps)
    for timestep in tqdm(grid, f"Response to {probe} noise", leave=False):
        count = 0
        total = torch.zeros(())
        products = torch.zeros(())
        for clean in image_batches(images, num_samples, model.shape):
            noisy = model.noised(clean, timestep, generator, white=probe == "white")
            modes = fourier(torch.cat([noisy, model.drift(noisy, timestep)], dim=1)).permute(2, 3, 1, 0)
            count = count + len(clean)
            total = total + modes.sum(-1)
            products = products + modes @ modes.mH
        fits.append(_regress(count, total, products))
    return LinearResponse(grid, *(np.stack(values) for values in zip(*fits, strict=True)))

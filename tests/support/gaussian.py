"""Gaussian data has an ideal denoiser in closed form. These references use no code of the package."""

from types import SimpleNamespace

import numpy as np
import torch
from diffusers import UNet2DModel

from flicker_diffusers import FlickerDDPMPipeline


def kernel(eta, *size):
    pixels = torch.cartesian_prod(*map(torch.arange, size)).double().view(-1, len(size))
    return (torch.cdist(pixels, pixels, p=1) + 1) ** -eta


def data_covariance(height=4, width=4):
    """Smooth like an image, but not proportional to any kernel."""
    pixels = torch.cartesian_prod(torch.arange(height), torch.arange(width)).double()
    return 0.3 * torch.exp(-torch.cdist(pixels, pixels) / 3) + 0.02 * torch.eye(len(pixels))


def covariance_of(samples):
    return torch.cov(samples.flatten(1).double().T)


def covariance_error(actual, expected):
    """The largest relative error of the variance in any direction."""
    whitener = torch.linalg.inv(torch.linalg.cholesky(expected))
    return float((torch.linalg.eigvalsh(whitener @ actual @ whitener.T) - 1).abs().max())


class FunctionModel(UNet2DModel):
    """Any function of (sample, timestep), dressed as a UNet."""

    def __init__(self, function, size=(4, 4), channels=1):
        torch.nn.Module.__init__(self)
        self.register_to_config(sample_size=size, in_channels=channels)
        self.anchor = torch.nn.Parameter(torch.zeros(()))
        self.function = function

    def forward(self, sample, timestep):
        return SimpleNamespace(sample=self.function(sample, timestep))


def ideal_velocity(scheduler, data, noise, size, mean):
    def function(sample, timestep):
        share = float(timestep) / len(scheduler)
        x = sample.flatten(1).double()
        solved = torch.linalg.solve((1 - share) ** 2 * data + share**2 * noise, (x - (1 - share) * mean).T).T
        clean, colored = (
            part.view(sample.shape) for part in (mean + (1 - share) * solved @ data, share * solved @ noise)
        )
        return ((scheduler.noise.whiten(colored) if scheduler.config.predict_white_noise else colored) - clean).to(
            sample.dtype
        )

    return FunctionModel(function, size)


def ideal_denoiser(scheduler, data, noise, size=(4, 4), mean=0.0):
    if "shift" in scheduler.config:
        return ideal_velocity(scheduler, data, noise, size, mean)
    levels = scheduler.alphas_cumprod.double().numpy()
    config = scheduler.config

    def function(sample, timestep):
        level = float(np.interp(float(timestep), np.arange(len(levels)), levels))
        x = sample.flatten(1).double()
        solved = torch.linalg.solve(level * data + (1 - level) * noise, (x - level**0.5 * mean).T).T
        clean = mean + level**0.5 * solved @ data
        colored = (1 - level) ** 0.5 * solved @ noise
        velocity = level**0.5 * colored - (1 - level) ** 0.5 * clean
        output = {"epsilon": colored, "sample": clean, "v_prediction": velocity}[config.prediction_type].view(
            sample.shape
        )
        return (scheduler.noise.whiten(output) if config.get("predict_white_noise") else output).to(sample.dtype)

    return FunctionModel(function, size)


def ideal_pipeline(scheduler, data, noise, size=(4, 4), cls=FlickerDDPMPipeline, mean=0.0):
    pipeline = cls(ideal_denoiser(scheduler, data, noise, size, mean), scheduler)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def ancestral_covariance(scheduler, timesteps, data, noise, large=False):
    """The covariance of DDPM's output from a N(0, Σ) start."""
    levels = [float(scheduler.alphas_cumprod[t]) for t in timesteps] + [1.0]
    covariance = noise
    for now, then in zip(levels, levels[1:], strict=False):  # noqa: RUF007
        beta = 1 - now / then
        gain = (torch.eye(len(data)) - beta * noise @ torch.linalg.inv(now * data + (1 - now) * noise)) / (
            1 - beta
        ) ** 0.5
        variance = 0 if then == 1 else beta if large else beta * (1 - then) / (1 - now)
        covariance = gain @ covariance @ gain.T + variance * noise
    return covariance


def draws(pipeline, count=6000, **options):
    return pipeline(count, generator=torch.Generator().manual_seed(0), output_type="latent", **options).images

"""A calibrated few-step sampler: a multistep solver whose coefficients depend on frequency and color.

It works on modes: DCT coefficients along the data's principal colors. `calibration.fit` finds the numbers.
"""

import base64
import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from .._format import FORMAT_VERSION, check_format
from ..noise._dct import dct2, idct2, without_autocast
from ..noise.generator import Generators, white_noise
from ..scheduler import FlickerDDPMScheduler
from ..scheduling._steps import output_from_clean
from ._samplers import Sampler

_SCHEDULE_KEYS = (
    *("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "trained_betas", "rescale_betas_zero_snr"),
    *("prediction_type", "predict_white_noise", "clip_sample", "clip_sample_range", "thresholding"),
)
_NOISE_KEYS = ("noise_eta", "noise_method", "noise_spectrum", "noise_high_frequency_boost")


def half_octaves(frequency: torch.Tensor) -> torch.Tensor:
    """The band of each DCT frequency, numbered from 0 without gaps."""
    return torch.unique((2 * torch.log2(frequency.double() + 1)).round(), return_inverse=True)[1]


def radial_bands(height: int, width: int) -> torch.Tensor:
    rows, columns = (torch.arange(n, dtype=torch.float64) * max(height, width) / n for n in (height, width))
    return half_octaves(torch.hypot(rows[:, None], columns))


def fingerprint(process: FlickerDDPMScheduler, shape: Sequence[int]) -> str:
    """Names everything besides the weights that a calibration is only valid for."""
    keys = _SCHEDULE_KEYS + (_NOISE_KEYS if process._forward_noise is not None else ())
    return hashlib.sha256(json.dumps([list(shape), [process.config[key] for key in keys]]).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class DataMoments:
    """A Gaussian summary of the data, small at any resolution."""

    colors: torch.Tensor  # (C, C): one principal color a column
    mean: torch.Tensor  # (C, ≤8, ≤8): of the lowest modes
    variance: torch.Tensor  # (C, vertical bands, horizontal bands)


@dataclass(frozen=True)
class Plan:
    timesteps: list[int]
    moments: DataMoments
    # (steps, 4, C, radial bands). Zeros give a second-order solver that redraws part of its noise.
    corrections: torch.Tensor

    def to_config(self, **facts: Any) -> dict[str, Any]:
        tensors = {**vars(self.moments), "corrections": self.corrections}
        packed = base64.b64encode(
            save({key: value.detach().float().cpu().contiguous() for key, value in tensors.items()})
        )
        return {"format_version": FORMAT_VERSION, "timesteps": self.timesteps, **facts, "tensors": packed.decode()}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Plan":
        check_format(config.get("format_version"), "This calibration")
        try:
            tensors = load(base64.b64decode(config["tensors"]))
        except (ValueError, SafetensorError) as error:
            raise ValueError(
                f"The saved calibration is damaged ({error}). Calibrate again, or pass use_calibration=False."
            ) from error
        corrections = tensors.pop("corrections")
        return cls(list(config["timesteps"]), DataMoments(**tensors), corrections)


class CalibratedSampler(Sampler):
    def __init__(self, process: FlickerDDPMScheduler, plan: Plan) -> None:
        super().__init__(process, torch.tensor(plan.timesteps))
        self.plan, self.levels = plan, [process._levels[t] for t in [*plan.timesteps, -1]]
        self.previous: torch.Tensor | None = None

    def start(self, white: torch.Tensor) -> torch.Tensor:
        """Colored noise, rescaled to the mean and the spectrum that x_t has on the data."""
        moments, noise, level = self.plan.moments, self.process._forward_noise, self.levels[0]
        height, width = white.shape[-2:]
        self.previous = None
        rows, columns = (half_octaves(torch.arange(n)) for n in (height, width))
        self.colors, self.corrections = moments.colors.to(white), self.plan.corrections.to(white)
        self.bands = radial_bands(height, width).to(white.device)
        margins = (0, width - moments.mean.shape[2], 0, height - moments.mean.shape[1])
        self.mean = torch.nn.functional.pad(moments.mean, margins).to(white)
        ratio = moments.variance[:, rows[:, None], columns].to(white)
        ratio = ratio if noise is None else ratio / noise._mode_variances(white.shape, white.device, white.dtype)
        # The last step draws no noise, so its fourth correction is free to scale the start.
        scale = (level * ratio + 1 - level).sqrt() * self.corrections[-1, 3][:, self.bands].exp()
        return math.sqrt(level) * self.mean + scale * self.from_pixels(self.process._colorize(white))

    def network_input(self, state: torch.Tensor, index: int) -> torch.Tensor:
        self.inputs = self.to_pixels(state)
        return self.inputs

    def advance(self, output: torch.Tensor, index: int, state: torch.Tensor, generator: Generators) -> torch.Tensor:
        process, now, then = self.process, self.levels[index], self.levels[index + 1]
        clean = self.from_pixels(process._clip(process._predict_clean(output[:, : state.shape[1]], self.inputs, now)))
        noise = output_from_clean("epsilon", clean, state, now)
        trend, self.previous = clean - (clean if self.previous is None else self.previous), clean
        contrast, noise_gain, momentum, freshness = self.corrections[index][..., self.bands]
        image = self.mean + (clean - self.mean) * (0.3 * contrast).exp()
        if index + 1 == len(self.timesteps):
            return image + noise_gain * math.sqrt(1 - now) * noise + momentum * trend
        shrink = math.sqrt((1 - then) / (1 - now) * now / then)  # of the noise-to-signal ratio
        angle = math.acos(math.sqrt(shrink)) + freshness
        fresh = self.from_pixels(process._colorize(white_noise(state.shape, generator, state.device, state.dtype)))
        image = image + (1 - shrink) * (0.5 + 2 * momentum) * trend
        return math.sqrt(then) * image + math.sqrt(1 - then) * noise_gain.exp() * (
            angle.cos() * noise + angle.sin() * fresh
        )

    def to_pixels(self, state: torch.Tensor) -> torch.Tensor:
        with without_autocast(state.device):
            return idct2(torch.einsum("ndhw,cd->nchw", state, self.colors)).contiguous()

    def from_pixels(self, pixels: torch.Tensor) -> torch.Tensor:
        with without_autocast(pixels.device):
            return torch.einsum("nchw,cd->ndhw", dct2(pixels), self.colors)


def matched_white(
    process: FlickerDDPMScheduler, moments: DataMoments, timestep: int, white: torch.Tensor
) -> torch.Tensor:
    """Reshape white noise so that, once colored, it has the data's mean and spectrum at `timestep`."""
    zeros = torch.zeros(1, 4, white.shape[1], int(radial_bands(*white.shape[2:]).max()) + 1)
    sampler = CalibratedSampler(process, Plan([timestep], moments, zeros))
    return process._whiten(sampler.to_pixels(sampler.start(white)))

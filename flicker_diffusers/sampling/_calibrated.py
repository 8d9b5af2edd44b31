"""A calibrated few-step sampler: a multistep solver whose coefficients depend on frequency and color.

It works on modes: DCT coefficients along the data's principal colors. `calibration.fit` finds the numbers.
"""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from safetensors import SafetensorError

from .._format import FORMAT_VERSION, check_format
from .._io.tensors import pack, unpack
from ..noise import DataMoments, Generators, half_octaves, white_noise
from ..process import ForwardProcess
from ..process.reverse import shrinkage
from ..process.start import MeasuredStart
from ..scheduler import is_colored, is_flow
from ..solvers import FittedSteps, Ladder, Layout, Weights
from ._base import Sampler

_REFINED_FORMAT = 4
_DDPM_KEYS = (
    *("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "trained_betas", "rescale_betas_zero_snr"),
    *("prediction_type", "predict_white_noise", "clip_sample", "clip_sample_range", "thresholding"),
)
_FLOW_KEYS = ("num_train_timesteps", "predict_white_noise")
_NOISE_KEYS = ("noise_eta", "noise_method", "noise_spectrum", "noise_high_frequency_boost")


def radial_bands(*size: int) -> torch.Tensor:
    axes = [torch.arange(n, dtype=torch.float64, device="cpu") * max(size) / n for n in size]
    return half_octaves(torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0))


def fingerprint(scheduler: Any, shape: Sequence[int]) -> str:
    """Names everything besides the weights that a calibration is only valid for."""
    config = scheduler.config
    keys = (_FLOW_KEYS if is_flow(config) else _DDPM_KEYS) + (_NOISE_KEYS if is_colored(config) else ())
    keys += ("noise_ndim",) if len(shape) != 3 else ()
    keys += ("noise_strength",) if is_colored(config) and config.get("noise_strength", 1) != 1 else ()
    return hashlib.sha256(json.dumps([list(shape), [config[key] for key in keys]]).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Plan:
    """The numbers of a calibration.

    Attributes:
        corrections: (steps, 4, C, radial bands). Zeros give the steps that it starts from.
        fitted: Those are a fitted solver's. Without one, they are a second-order solver's that redraws some noise.
    """

    timesteps: list[Any]
    moments: DataMoments
    corrections: torch.Tensor
    fitted: Weights | None = None

    def sampler(self, process: ForwardProcess) -> "CalibratedSampler":
        return CalibratedSampler(process, self) if self.fitted is None else _RefinedSampler(process, self)

    def to_config(self, **facts: Any) -> dict[str, Any]:
        tensors = pack({**vars(self.moments), "corrections": self.corrections})
        config = {"format_version": FORMAT_VERSION, "timesteps": self.timesteps, **facts, "tensors": tensors}
        if self.fitted is not None:
            config |= {"format_version": _REFINED_FORMAT, "fitted": pack(self.fitted.to_tensors())}
        return config

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Plan":
        check_format(config.get("format_version"), "This calibration")
        timesteps = list(config["timesteps"])
        try:
            tensors = unpack(config["tensors"])
            fitted = Weights.from_tensors(unpack(config["fitted"]), len(timesteps)) if "fitted" in config else None
        except (ValueError, KeyError, SafetensorError) as error:
            raise ValueError(
                f"The saved calibration is damaged ({error}). Calibrate again, or pass use_calibration=False."
            ) from error
        corrections = tensors.pop("corrections")
        return cls(timesteps, DataMoments(**tensors), corrections, fitted)


class CalibratedSampler(Sampler):
    """x' = a' (m + c (D − m) + p (D − D₋)) + b' g (cos θ · n + sin θ · z), in each mode.

    D and D₋ are the last two predicted images, m the data's mean, n the noise that leads from D to x, and z fresh
    noise. The plan gives the contrast c, the momentum p, the gain g and the angle θ of each step, color and band.
    """

    def __init__(self, process: ForwardProcess, plan: Plan) -> None:
        super().__init__(process, torch.tensor(plan.timesteps, device="cpu"), plan.moments)
        self.plan = plan
        self._previous: torch.Tensor | None = None

    def start(self, white: torch.Tensor) -> torch.Tensor:
        self._modes = MeasuredStart(self.process, self.plan.moments, self.start_level, white)
        self._corrections = self.plan.corrections.to(white)
        self._bands = radial_bands(*white.shape[2:]).to(white.device)
        self._previous = None
        # The last step draws no noise, so its fourth correction is free to scale the start.
        return self._modes.modes_from_white(white, self._corrections[-1, 3][:, self._bands].exp())

    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        process = self.process
        now = self.levels[index]
        then = self.levels[index + 1]
        mean = self._modes.data_mean
        clean = self.from_pixels(process.clip(process.clean_from_output(output[:, : state.shape[1]], inputs, now)))
        noise = process.noise_from_clean(clean, state, now)
        trend = clean - (clean if self._previous is None else self._previous)
        self._previous = clean
        contrast, noise_gain, momentum, freshness = self._corrections[index][..., self._bands]
        image = mean + (clean - mean) * (0.3 * contrast).exp()
        if then.noise == 0:
            return image + noise_gain * now.noise * noise + momentum * trend
        shrink = shrinkage(now, then)
        image = image + (1 - shrink) * (0.5 + 2 * momentum) * trend
        fresh = self.from_pixels(process.colorize(white_noise(state.shape, generator, state.device, state.dtype)))
        angle = math.acos(math.sqrt(shrink)) + freshness
        return then.signal * image + then.noise * noise_gain.exp() * (angle.cos() * noise + angle.sin() * fresh)

    def to_pixels(self, state: torch.Tensor) -> torch.Tensor:
        return self._modes.to_pixels(state)

    def from_pixels(self, pixels: torch.Tensor) -> torch.Tensor:
        return self._modes.to_modes(pixels)


class _RefinedSampler(CalibratedSampler):
    """The same corrections on top of a fitted solver, whose own next state is a' D + b' n. Zeros leave it as it is."""

    def __init__(self, process: ForwardProcess, plan: Plan) -> None:
        super().__init__(process, plan)
        self.start_level = process.level(Ladder(process).timesteps[-1])

    def start(self, white: torch.Tensor) -> torch.Tensor:
        assert self.plan.fitted is not None
        layout = Layout("grid", tuple(white.shape[1:]))
        self._steps = FittedSteps(self.process, self.plan.timesteps, layout, self.plan.fitted)
        top = super().start(white)
        return self.from_pixels(self._steps.enter(self.to_pixels(top)))

    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        process = self.process
        now = self.levels[index]
        then = self.levels[index + 1]
        mean = self._modes.data_mean
        predicted = process.clip(self.predicted_image(output, inputs, index))
        fitted = self.from_pixels(self._steps.advance(index, inputs, predicted))
        clean = self.from_pixels(predicted)
        trend = clean - (clean if self._previous is None else self._previous)
        self._previous = clean

        contrast, noise_gain, momentum, freshness = self._corrections[index][..., self._bands]
        if then.noise == 0:
            image = mean + (fitted - mean) * (0.3 * contrast).exp()
            return image + noise_gain * (state - now.signal * clean) + momentum * trend
        noise = process.noise_from_clean(clean, fitted, then)
        image = mean + (clean - mean) * (0.3 * contrast).exp() + 2 * (1 - shrinkage(now, then)) * momentum * trend
        fresh = self.from_pixels(process.colorize(white_noise(state.shape, generator, state.device, state.dtype)))
        mixed = freshness.cos() * noise + freshness.sin() * fresh
        return then.signal * image + then.noise * noise_gain.exp() * mixed

"""`FlickerDDPMScheduler`: the forward process, the loss and the reverse step, with colored noise."""

import logging
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_ddpm import DDPMScheduler, DDPMSchedulerOutput

from ._config import AtomicConfig, check_choice, check_count, explicit_config, init_defaults, refuse_unknown, seal
from .noise.generator import ColoredNoiseGenerator, Generators, check_floating, white_noise, working_dtype
from .scheduling import _steps, _swap, _timesteps
from .scheduling._checks import check_images, check_options, check_schedule

__all__ = ["FlickerDDPMScheduler"]

logger = logging.getLogger(__name__)


class FlickerDDPMScheduler(AtomicConfig, DDPMScheduler):
    """DDPM with x_t = √ᾱ x₀ + √(1 − ᾱ) L ε (arXiv 2606.03393). It takes every option of `DDPMScheduler`.

    Every `noise` argument is standard white noise, as everywhere in diffusers. The scheduler colors it.

    Args:
        noise_eta: The kernel's exponent. None is white noise.
        noise_method: "fft" or "cholesky"; see `ColoredNoiseGenerator`.
        trained_noise: What the weights were trained on. With "white" the forward process stays white
            and only the fresh noise of each step is colored. `from_config` picks that for a stock config.
        predict_white_noise: The network outputs ε instead of L ε, which makes the loss a plain MSE.
        noise_spectrum: A variance for each DCT mode, used in place of the kernel.
        noise_high_frequency_boost: Extra high-frequency power on top of `noise_spectrum`.
    """

    # Saved pipelines name a component by its module, so moving this file must not change that name.
    __module__ = "flicker_diffusers"

    @register_to_config
    def __init__(
        self,
        num_train_timesteps: int = 150,
        beta_start: float = 1e-4,
        beta_end: float = 0.028,
        beta_schedule: str = "linear",
        trained_betas: np.ndarray | list[float] | None = None,
        variance_type: str = "fixed_small",
        clip_sample: bool = True,
        prediction_type: str = "epsilon",
        thresholding: bool = False,
        dynamic_thresholding_ratio: float = 0.995,
        clip_sample_range: float = 1.0,
        sample_max_value: float = 1.0,
        timestep_spacing: str = "trailing",
        steps_offset: int = 0,
        rescale_betas_zero_snr: bool = False,
        noise_eta: float | None = 0.2,
        noise_method: str = "fft",
        trained_noise: str = "colored",
        predict_white_noise: bool = False,
        noise_spectrum: Sequence[Sequence[float]] | np.ndarray | torch.Tensor | None = None,
        noise_high_frequency_boost: float = 0.0,
    ) -> None:
        check_options(self.config)
        super().__init__(**{key: self.config[key] for key in init_defaults(DDPMScheduler)})
        check_schedule(self.betas, num_train_timesteps)
        self.noise: ColoredNoiseGenerator | None = None
        if noise_eta is not None or noise_spectrum is not None or noise_high_frequency_boost:
            eta = 0.2 if noise_eta is None else noise_eta
            self.noise = ColoredNoiseGenerator(eta, noise_method, noise_spectrum, noise_high_frequency_boost)
            eta, spectrum = self.noise.config.eta, self.noise.config.spectrum
            self.register_to_config(noise_eta=None if noise_eta is None else eta, noise_spectrum=spectrum)
        seal(self, trained_betas=None if trained_betas is None else [float(beta) for beta in trained_betas])
        # The noise of the forward process; None where that is white.
        self._forward_noise = self.noise if trained_noise == "colored" else None
        self._levels: list[float] = [*self.alphas_cumprod.tolist(), 1.0]  # index −1 is the clean image

    @classmethod
    def from_config(cls, config: Any = None, return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """Build from any DDPM-style config, keeping its betas, length and prediction type."""
        own = init_defaults(cls)
        if not return_unused_kwargs:
            refuse_unknown(kwargs, own, cls.__name__)
        source = explicit_config(config, cls.__name__)
        adopted = _swap.adopt(source, own)
        known = {key: value for key, value in adopted.items() if key in own}
        scheduler, unused = super().from_config(known, True, **kwargs)
        # Another solver's options ride along, so that swapping back restores them.
        scheduler.register_to_config(**{k: v for k, v in adopted.items() if k not in own and not k.startswith("_")})
        if "trained_noise" not in source and "trained_noise" not in kwargs and scheduler.noise is not None:
            logger.warning(
                'FlickerDDPMScheduler: this config comes from weights trained on white noise (trained_noise="white"),'
                " so only the fresh noise of each step is colored. For the full gain, fine-tune with `flicker-"
                'diffusers train --pretrained_model_name_or_path MODEL`, or train with trained_noise="colored".'
            )
        return (scheduler, unused) if return_unused_kwargs else scheduler

    def set_timesteps(
        self,
        num_inference_steps: int | None = None,
        device: str | torch.device | None = None,
        timesteps: Sequence[int] | torch.Tensor | None = None,
    ) -> None:
        """Choose the grid for `step`: a number of steps, or descending `timesteps` of your own."""
        total = self.config.num_train_timesteps
        if timesteps is not None and num_inference_steps is None:
            grid = _timesteps.checked(timesteps, total)
        elif timesteps is None and num_inference_steps is not None:
            check_count("num_inference_steps", num_inference_steps)
            if num_inference_steps > total:
                warnings.warn(
                    f"num_inference_steps={num_inference_steps} is more than the {total} steps that this model was "
                    f"trained with. Running {total}.",
                    stacklevel=2,
                )
            count = min(num_inference_steps, total)
            grid = _timesteps.spaced(self.config.timestep_spacing, total, count, self.config.steps_offset)
        else:
            raise ValueError("Pass either `num_inference_steps` or `timesteps`, and not both.")
        self.custom_timesteps = timesteps is not None
        self.num_inference_steps = len(grid)
        self.timesteps = torch.tensor(grid, device=device)

    @property
    def timesteps(self) -> torch.Tensor:
        return self._timesteps

    @timesteps.setter
    def timesteps(self, grid: torch.Tensor) -> None:
        # Some pipelines assign a grid directly. The successor table spares `step` a search on the device.
        self._timesteps = grid
        self._successors = dict(pairwise([*grid.tolist(), -1]))

    def previous_timestep(self, timestep: int | torch.Tensor) -> int:
        """The timestep after this one on the grid; −1 after the last."""
        value = timestep.item() if isinstance(timestep, torch.Tensor) else timestep
        if value not in self._successors:
            grid = list(self._successors)
            raise ValueError(
                f"The timestep {value} is not on this scheduler's grid of {len(grid)} steps, from {grid[0]} down to "
                f"{grid[-1]}. Loop over `scheduler.timesteps`, or pass your own to set_timesteps(timesteps=...)."
            )
        return int(self._successors[value])

    def add_noise(self, original_samples: torch.Tensor, noise: torch.Tensor, timesteps: torch.Tensor) -> torch.Tensor:
        """x_t = √ᾱ x₀ + √(1 − ᾱ) L ε, for white `noise` ε."""
        clean, white, level = self._forward_inputs(original_samples, noise, timesteps)
        return (level.sqrt() * clean + (1 - level).sqrt() * self._colorize(white)).to(original_samples.dtype)

    def get_velocity(self, sample: torch.Tensor, noise: torch.Tensor, timesteps: torch.Tensor) -> torch.Tensor:
        """v = √ᾱ L ε − √(1 − ᾱ) x₀, for white `noise` ε."""
        clean, white, level = self._forward_inputs(sample, noise, timesteps)
        return (level.sqrt() * self._colorize(white) - (1 - level).sqrt() * clean).to(sample.dtype)

    def training_loss(
        self,
        model_output: torch.Tensor,
        original_samples: torch.Tensor,
        noise: torch.Tensor,
        timesteps: torch.Tensor,
        reduction: str = "mean",
    ) -> torch.Tensor:
        """rᵀ Σ⁻¹ r per element, where r is the output's residual. Always in float32 or wider.

        `reduction` is "mean", "sum" over the batch, or "none" for one value a sample.
        """
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        clean, white, level = self._forward_inputs(original_samples, noise, timesteps)
        check_images("model_output", model_output, like=clean)
        output = model_output.to(clean.dtype)
        if self.config.prediction_type == "sample":
            residual = self._whiten(output - clean)
        elif self.config.prediction_type == "v_prediction":
            residual = self._whiten(output + (1 - level).sqrt() * clean) - level.sqrt() * white
        else:
            residual = (output if self.config.predict_white_noise else self._whiten(output)) - white
        losses = residual.square().flatten(1).mean(1)
        return losses if reduction == "none" else losses.mean() if reduction == "mean" else losses.sum()

    def step(
        self,
        model_output: torch.Tensor,
        timestep: int | torch.Tensor,
        sample: torch.Tensor,
        generator: Generators = None,
        return_dict: bool = True,
    ) -> DDPMSchedulerOutput | tuple[torch.Tensor, torch.Tensor]:
        """One reverse step from `timestep` to the next one on the grid.

        Stock pipelines start from white noise, which colored weights have never seen. Such a start
        is answered with a colored one, at the cost of the first network call.
        """
        result, clean = self._reverse(model_output, timestep, sample, generator)
        if self._forward_noise is not None and int(timestep) == next(iter(self._successors)):
            start = sample.to(result.dtype)
            variances = self._forward_noise._mode_variances(start.shape, start.device, start.dtype)
            white = _steps.looks_white(start, variances, self._levels[int(timestep)])
            if len(self._successors) == 1 and bool(white.any()):
                raise ValueError(
                    "A white start costs colored weights one step, so one step leaves none to denoise with. "
                    "Use more steps, or FlickerDDPMPipeline, which starts from colored noise."
                )
            result, clean = torch.where(white, self._colorize(start), result), torch.where(white, 0.0, clean)
        result, clean = result.to(sample.dtype), clean.to(sample.dtype)
        return DDPMSchedulerOutput(prev_sample=result, pred_original_sample=clean) if return_dict else (result, clean)

    def _reverse(
        self, output: torch.Tensor, timestep: int | torch.Tensor, sample: torch.Tensor, generator: Generators
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """(x', x̂₀) in the working precision, for a sample that is known to be a proper x_t."""
        following = self.previous_timestep(timestep)
        step = _steps.Transition(self._levels[int(timestep)], self._levels[following])
        check_images("sample", sample, planar=self.noise is not None)
        check_floating("model_output", output)
        sample = sample.to(working_dtype(sample.dtype))
        output, predicted_variance = output.to(sample.dtype), None
        if self.variance_type.startswith("learned") and output.shape[1] == 2 * sample.shape[1]:
            output, predicted_variance = output.chunk(2, dim=1)
        check_images("model_output", output, like=sample)
        clean = self._clip(self._predict_clean(output, sample, step.now))
        if following < 0:
            return clean, clean
        if self._forward_noise is not None:
            fresh = self._forward_noise.sample(sample.shape, generator, sample.device, sample.dtype)
        else:
            fresh = white_noise(sample.shape, generator, sample.device, sample.dtype)
            if self.noise is not None:
                variances = self.noise._mode_variances(sample.shape, sample.device, sample.dtype)
                return _steps.spectral_step(step, clean, sample, fresh, variances), clean
        deviation = step.deviation(self.variance_type, predicted_variance)
        return step.posterior_mean(clean, sample) + deviation * fresh, clean

    def _predict_clean(self, output: torch.Tensor, sample: torch.Tensor, level: float) -> torch.Tensor:
        if level == 0 and self.config.prediction_type == "epsilon" and not self.config.clip_sample:
            raise ValueError(
                "This schedule ends with no signal (rescale_betas_zero_snr), where a noise prediction says nothing "
                'about the image. Train with prediction_type="v_prediction", or turn the rescaling off.'
            )
        output = self._colorize(output) if self.config.predict_white_noise else output
        return _steps.clean_from_output(self.config.prediction_type, output, sample, level)

    def _clip(self, clean: torch.Tensor) -> torch.Tensor:
        if self.config.thresholding:
            return self._threshold_sample(clean)
        limit = self.config.clip_sample_range
        return clean.clamp(-limit, limit) if self.config.clip_sample else clean

    def _colorize(self, white: torch.Tensor) -> torch.Tensor:
        return white if self._forward_noise is None else self._forward_noise.colorize(white)

    def _whiten(self, colored: torch.Tensor) -> torch.Tensor:
        return colored if self._forward_noise is None else self._forward_noise.whiten(colored)

    def _forward_inputs(
        self, clean: torch.Tensor, noise: torch.Tensor, timesteps: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """x₀, ε and a broadcastable ᾱ in the working precision: in 16 bits, ᾱ at t = 0 rounds to 1."""
        check_images("original_samples", clean, planar=self.noise is not None)
        check_images("noise", noise, like=clean)
        index = _timesteps.as_index(timesteps, len(self.alphas_cumprod), len(clean))
        if self.alphas_cumprod.device != clean.device:
            self.alphas_cumprod: torch.Tensor = self.alphas_cumprod.to(clean.device)
        dtype = working_dtype(clean.dtype)
        level = self.alphas_cumprod.index_select(0, index.to(clean.device)).to(dtype)
        return clean.to(dtype), noise.to(dtype), level.view(-1, *[1] * (clean.ndim - 1))

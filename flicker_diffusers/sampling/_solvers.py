"""Stock diffusers solvers on colored weights, by one change of coordinates.

With y = L⁻¹x the forward process is y_t = a y₀ + b ε with white ε, which is what every
solver assumes. So the solver steps y, while the network and any clipping see x = L y.
"""

import inspect
import warnings
from dataclasses import replace
from typing import Any

import torch

from .._io.configs import init_defaults
from ..noise import DataMoments, Generators
from ..process import Level
from ..scheduler import FlickerDDPMScheduler
from ._base import Sampler
from ._solver_grids import LEAST_ALPHA_BAR, rebuilt, solver_for

# Each of these is tested against the exact sampler for Gaussian data.
SOLVERS = (
    "DDIMScheduler",
    "DEISMultistepScheduler",
    "DPMSolverMultistepScheduler",
    "DPMSolverSDEScheduler",
    "DPMSolverSinglestepScheduler",
    "EulerAncestralDiscreteScheduler",
    "EulerDiscreteScheduler",
    "HeunDiscreteScheduler",
    "KDPM2AncestralDiscreteScheduler",
    "KDPM2DiscreteScheduler",
    "LMSDiscreteScheduler",
    "PNDMScheduler",
    "UniPCMultistepScheduler",
)
_SIGNAL_THAT_MATTERS = 0.1


class PureStartWarning(UserWarning):
    """A deterministic solver starts from pure noise, where the schedule still has signal."""


class SolverSampler(Sampler):
    """y' = step(L⁻¹ f(L y, t), y), where f is the network and `step` a private copy of a stock solver's."""

    def __init__(
        self,
        source: Any,
        own: FlickerDDPMScheduler,
        steps: int,
        timesteps: list[int] | None,
        eta: float,
        moments: DataMoments | None,
    ) -> None:
        process = own.process
        options = init_defaults(type(source))
        if own.config.rescale_betas_zero_snr and "rescale_betas_zero_snr" not in options:
            raise ValueError(
                f"This model was trained with rescale_betas_zero_snr, which {type(source).__name__} cannot express. "
                "Use DDIMScheduler, EulerDiscreteScheduler, DPMSolverMultistepScheduler or UniPCMultistepScheduler."
            )
        if not any(source.config.get(key) for key in ("clip_sample", "thresholding") if key in options):
            process = replace(process, clipping=None)
        # The solver would clip whitened values.
        self._clips = process.noise is not None and process.clipping is not None
        copy = rebuilt(source, clip_sample=False, thresholding=False) if self._clips else rebuilt(source)
        self.solver, network_timesteps = solver_for(copy, process, own.config.timestep_spacing, steps, timesteps)
        super().__init__(process, network_timesteps, moments)
        process.check_predicts_image(self.levels[0])
        self._eta = eta
        self._step_options = inspect.signature(self.solver.step).parameters
        if hasattr(self.solver, "set_begin_index"):
            self.solver.set_begin_index(0)  # or it searches for its place, and a repeated timestep misleads it

    @property
    def grid(self) -> list[float]:
        stops = self.timesteps[:: self.solver.order].round().long().tolist()
        return list(dict.fromkeys(stops))

    @property
    def is_deterministic(self) -> bool:
        kind = type(self.solver).__name__ + self.solver.config.get("algorithm_type", "")
        return not (self._eta or "Ancestral" in kind or "sde" in kind.lower())

    @property
    def is_first_order(self) -> bool:
        if "solver_order" in init_defaults(type(self.solver)):
            return self.solver.config.solver_order == 1
        return type(self.solver).__name__.startswith(("DDIM", "Euler"))

    def start(self, white: torch.Tensor) -> torch.Tensor:
        if self.moments is not None:
            return super().start(white)
        if self.is_deterministic and self.process.noise is not None and self.levels[0].signal > _SIGNAL_THAT_MATTERS:
            warnings.warn(
                "This schedule ends with signal left, so pure noise is not quite the right start, and "
                f"{type(self.solver).__name__} draws no fresh noise to forget it: expect too much contrast and color. "
                "Use FlickerDDPMScheduler or a stochastic solver. A model with a calibration, for any step count, "
                "gives every solver the right start.",
                PureStartWarning,
                stacklevel=2,
            )
        return white / self._input_scale()

    def enter(self, sample: torch.Tensor) -> torch.Tensor:
        return self.from_pixels(sample) / self._input_scale()

    def _input_scale(self) -> torch.Tensor:
        """Unlike `init_noise_sigma`, this counts the signal's share, which a short schedule still has."""
        return self.solver.scale_model_input(torch.ones((), device="cpu"), self.solver.timesteps[0])

    def network_input(self, state: torch.Tensor, index: int) -> torch.Tensor:
        return self.to_pixels(self.solver.scale_model_input(state, self.solver.timesteps[index]))

    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        process = self.process
        output = output[:, : state.shape[1]]
        if self._clips:
            level = self.levels[index] if self.levels[index].signal else Level.from_alpha_bar(LEAST_ALPHA_BAR)
            clean = process.clip(process.clean_from_output(output, inputs, level))
            output = process.output_from_clean(clean, inputs, level)
        if not process.white_output:
            output = process.whiten(output)
        if index == 0:
            self._seed_brownian_noise(generator, len(state))
        options = {"generator": generator, "eta": self._eta}
        options = {key: value for key, value in options.items() if key in self._step_options}
        return self.solver.step(output, self.solver.timesteps[index], state, **options).prev_sample

    def _seed_brownian_noise(self, generator: Generators, count: int) -> None:
        """DPMSolverSDEScheduler takes a seed in place of a generator."""
        if generator is None or getattr(self.solver, "noise_sampler_seed", 0) is not None:
            return
        generators = generator if isinstance(generator, list) else [generator]
        seeds = [int(torch.randint(2**31, (), generator=one, device=one.device)) for one in generators]
        self.solver.noise_sampler_seed = seeds if len(seeds) == count else seeds[0]

    def to_pixels(self, state: torch.Tensor) -> torch.Tensor:
        return self.process.colorize(state)

    def from_pixels(self, pixels: torch.Tensor) -> torch.Tensor:
        return self.process.whiten(pixels)

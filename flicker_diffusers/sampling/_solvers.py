"""Stock diffusers solvers on colored weights, by one change of coordinates.

With y = L⁻¹x the forward process is y_t = √ᾱ y₀ + √(1 − ᾱ) ε with white ε, which is what every
solver assumes. So the solver steps y, while the network and any clipping see x = L y.
"""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from .._config import init_defaults
from ..noise.generator import Generators
from ..scheduler import FlickerDDPMScheduler
from ..scheduling import _steps, _swap, _timesteps
from ._calibrated import DataMoments, matched_white
from ._samplers import Sampler, ancestral

# Each of these is tested against the exact sampler for Gaussian data.
SOLVERS = (
    "DDIMScheduler",
    "DDPMScheduler",
    "DEISMultistepScheduler",
    "DPMSolverMultistepScheduler",
    "EulerAncestralDiscreteScheduler",
    "EulerDiscreteScheduler",
    "HeunDiscreteScheduler",
    "UniPCMultistepScheduler",
)
_OWN_SIGMAS = ("use_karras_sigmas", "use_exponential_sigmas", "use_beta_sigmas", "use_lu_lambdas")


def forward_process(scheduler: Any) -> FlickerDDPMScheduler:
    """The Flicker scheduler with the forward process that any scheduler's config describes."""
    if isinstance(scheduler, FlickerDDPMScheduler):
        return scheduler
    white = {} if _swap.is_colored(scheduler.config) else {"noise_eta": None}
    return FlickerDDPMScheduler.from_config(scheduler.config, **white)


def solver_from_config(cls: type, config: Mapping[str, Any]) -> Any:
    """`cls.from_config`, without diffusers' warning about the noise settings that ride along."""
    options = init_defaults(cls)
    solver = cls(**{key: value for key, value in config.items() if key in options})
    solver.register_to_config(**{key: value for key, value in config.items() if key not in options and key[0] != "_"})
    return solver


def _rebuilt(solver: Any, **changes: Any) -> Any:
    return solver_from_config(type(solver), {**solver.config, **changes})


def _replacement_grid(solver: Any, process: FlickerDDPMScheduler, steps: int) -> list[int] | None:
    """A sound grid where the solver's own is not, else None."""
    if any(solver.config.get(option) for option in _OWN_SIGMAS):
        return None
    total = process.config.num_train_timesteps
    solver.set_timesteps(steps)
    grid = solver.timesteps[:: solver.order].tolist()
    sound = (
        len(set(grid)) == len(grid) == steps
        and min(grid) >= 0
        and total - total / steps - 2 <= grid[0] < total
        and (steps > 1 or grid[0] == total - 1)
    )
    if not hasattr(solver, "sigmas"):  # DDIM steps to t − T // n, whatever the grid says
        sound = sound and bool((np.diff(grid) == -(total // steps)).all()) and grid[-1] <= total // steps
    return None if sound else _timesteps.spaced(process.config.timestep_spacing, total, steps)


def _on_grid(solver: Any, process: FlickerDDPMScheduler, grid: list[int]) -> Any:
    """The same solver for a short schedule, whose every timestep is one level of `grid`."""
    levels = np.array([1.0] + [max(process._levels[t], 2**-24) for t in reversed(grid)])
    solver = _rebuilt(
        solver,
        num_train_timesteps=len(grid),
        trained_betas=(1 - levels[1:] / levels[:-1]).tolist(),
        timestep_spacing="trailing",
        steps_offset=0,
        rescale_betas_zero_snr=False,
        set_alpha_to_one=True,
        final_sigmas_type="zero" if "++" in solver.config.get("algorithm_type", "++") else "sigma_min",
        **dict.fromkeys(_OWN_SIGMAS, False),
    )
    solver.set_timesteps(len(grid))
    return solver


class SolverSampler(Sampler):
    """Drives a private copy of a stock solver in whitened coordinates."""

    def __init__(self, source: Any, steps: int | None, timesteps: Sequence[int] | None, eta: float) -> None:
        process, options = forward_process(source), init_defaults(type(source))
        if process.config.rescale_betas_zero_snr and "rescale_betas_zero_snr" not in options:
            raise ValueError(
                f"This model was trained with rescale_betas_zero_snr, which {type(source).__name__} cannot express. "
                "Use DDIM, Euler, DPM-Solver++ or UniPC."
            )
        self.clips = process._forward_noise is not None and any(
            source.config.get(key) for key in ("clip_sample", "thresholding") if key in options
        )
        solver = _rebuilt(source, **({"clip_sample": False, "thresholding": False} if self.clips else {}))
        process.set_timesteps(steps, timesteps=timesteps)
        count = len(process.timesteps)
        grid = process.timesteps.tolist() if timesteps is not None else _replacement_grid(solver, process, count)
        if grid is None:
            solver.set_timesteps(count)
            network_timesteps = solver.timesteps
        else:
            solver = _on_grid(solver, process, grid)
            network_timesteps = torch.tensor(grid[::-1])[solver.timesteps.round().long()]
        super().__init__(process, network_timesteps)
        self.solver, self.eta = solver, eta
        self.step_options = inspect.signature(solver.step).parameters
        self.inputs = torch.empty(0)
        self.moments: DataMoments | None = None  # set where a calibration has measured the data
        if hasattr(solver, "set_begin_index"):
            solver.set_begin_index(0)  # or it searches for its place, and a repeated timestep misleads it

    def start(self, white: torch.Tensor) -> torch.Tensor:
        first, kind = round(float(self.timesteps[0])), type(self.solver).__name__
        redraws = self.eta or "Ancestral" in kind or "sde" in self.solver.config.get("algorithm_type", "")
        if self.moments is not None:
            white = matched_white(self.process, self.moments, first, white)
        elif not redraws and self.process._forward_noise is not None and self.process._levels[first] > 0.01:
            warnings.warn(
                f"This schedule ends with signal left, so pure noise is not quite the right start, and {kind} draws "
                "no fresh noise to forget it: expect too much contrast and color. Run `flicker-diffusers calibrate` "
                "for any step count, which measures the right start, or use a stochastic solver.",
                stacklevel=2,
            )
        # Scaled so that the network's first input is the same for every solver. `init_noise_sigma` omits the
        # signal's share, which a short schedule still has.
        return white / self.solver.scale_model_input(torch.ones(()), self.solver.timesteps[0])

    def network_input(self, state: torch.Tensor, index: int) -> torch.Tensor:
        self.inputs = self.to_pixels(self.solver.scale_model_input(state, self.solver.timesteps[index]))
        return self.inputs

    def advance(self, output: torch.Tensor, index: int, state: torch.Tensor, generator: Generators) -> torch.Tensor:
        process, output = self.process, output[:, : state.shape[1]]
        if self.clips:
            levels = process._levels[:-1]
            level = max(float(np.interp(float(self.timesteps[index]), range(len(levels)), levels)), 2**-24)
            clean = process._clip(process._predict_clean(output, self.inputs, level))
            output = process._whiten(
                _steps.output_from_clean(process.config.prediction_type, clean, self.inputs, level)
            )
        elif not process.config.predict_white_noise:
            output = process._whiten(output)
        options = {"generator": generator, "eta": self.eta}
        options = {key: value for key, value in options.items() if key in self.step_options}
        return self.solver.step(output, self.solver.timesteps[index], state, **options).prev_sample

    def to_pixels(self, state: torch.Tensor) -> torch.Tensor:
        return self.process._colorize(state)

    def from_pixels(self, pixels: torch.Tensor) -> torch.Tensor:
        return self.process._whiten(pixels)


def sampler_for(scheduler: Any, steps: int | None, timesteps: Sequence[int] | None, eta: float) -> Sampler:
    """The sampler that runs `scheduler` correctly, or an error that says which ones can."""
    kinds = {cls.__name__ for cls in type(scheduler).__mro__}
    if kinds.isdisjoint(SOLVERS):
        raise ValueError(
            f"FlickerDDPMPipeline cannot run {type(scheduler).__name__}. Use FlickerDDPMScheduler or one of "
            f"{', '.join(SOLVERS)}, made with from_config(pipe.scheduler.config)."
        )
    if eta and ("DDIMScheduler" not in kinds or not 0 <= eta <= 1):
        raise ValueError(
            f"eta={eta} is DDIM's share of fresh noise: it needs DDIMScheduler and a value from 0 to 1. "
            "The noise exponent is the scheduler's noise_eta."
        )
    if "DDPMScheduler" in kinds:
        return ancestral(forward_process(scheduler), steps, timesteps)
    return SolverSampler(scheduler, steps, timesteps, eta)

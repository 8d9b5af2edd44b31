"""A scheduler that lets a script choose the network's inputs, inside a pipeline's own loop."""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from diffusers.schedulers.scheduling_ddpm import DDPMSchedulerOutput

from ..noise import working_dtype
from ..scheduler import FlickerSolverScheduler, predicted_image
from ..solvers import Layout, SolverFits

# A script is given the first network input. It yields each input, beginning with that one, and is sent the input as
# the network saw it, in its own precision, and the predicted image. It ends after the last timestep.
Script = Callable[[torch.Tensor], Generator[torch.Tensor, tuple[torch.Tensor, torch.Tensor], None]]


@dataclass
class Visit:
    """One call of a pipeline: what it is to do, and what was seen of it."""

    timesteps: Sequence[float]
    script: Script
    enter: Callable[[torch.Tensor], torch.Tensor] | None = None
    """Changes the start before the first network call."""
    on_step: Callable[[], object] = lambda: None
    shift: float | None = None
    """The one that the pipeline asked a flow for."""
    scaled_shape: tuple[int, ...] | None = None
    """Of what the pipeline gave `scale_model_input`."""
    done: int = 0
    entered: torch.Tensor | None = None
    running: Any = field(default=None, repr=False)


class Probe(FlickerSolverScheduler):
    """Pipelines may copy their scheduler, so all that changes is in `visit`."""

    def __init__(self, source: Mapping[str, Any]) -> None:
        super().__init__(SolverFits(Layout("flat", ()), {}).to_config(), **source)
        self.visit: Visit

    def serves(self, num_inference_steps: int) -> bool:
        return True

    def set_timesteps(
        self,
        num_inference_steps: int | None = None,
        device: str | torch.device | None = None,
        timesteps: Sequence[float] | None = None,
        sigmas: Sequence[float] | None = None,
        mu: float | None = None,
    ) -> None:
        if mu is not None and self.config.get("use_dynamic_shifting"):
            self.visit.shift = mu if self.config.get("time_shift_type") == "linear" else math.exp(mu)
        self._begin(list(self.visit.timesteps), None, device)

    def set_begin_index(self, begin_index: int = 0) -> None:
        if begin_index:
            raise not_from_noise()

    def add_noise(self, original_samples: torch.Tensor, noise: torch.Tensor, timesteps: torch.Tensor) -> torch.Tensor:
        raise not_from_noise()

    def scale_model_input(self, sample: torch.Tensor, timestep: Any = None) -> torch.Tensor:
        visit = self.visit
        visit.scaled_shape = tuple(sample.shape[1:])
        if visit.done or visit.enter is None:
            return sample
        visit.entered = visit.enter(sample.to(working_dtype(sample.dtype))).to(sample.dtype)
        return visit.entered

    def step(
        self,
        model_output: torch.Tensor,
        timestep: float | torch.Tensor,
        sample: torch.Tensor,
        generator: Any = None,
        return_dict: bool = True,
    ) -> DDPMSchedulerOutput | tuple[torch.Tensor, torch.Tensor]:
        visit = self.visit
        if visit.done == len(visit.timesteps):
            raise ValueError("This pipeline steps its scheduler more than once a timestep, so it cannot be fitted.")
        if visit.done == 0 and visit.enter is not None and sample is not visit.entered:
            sample = self.scale_model_input(sample)
        seen = sample.to(working_dtype(sample.dtype))
        if visit.done == 0:
            visit.running = visit.script(seen)
            next(visit.running)

        clean = predicted_image(self.process, model_output, seen, self.process.level(visit.timesteps[visit.done]))
        visit.done += 1
        visit.on_step()
        try:
            following = visit.running.send((seen, clean)).to(sample)
        except StopIteration:
            following = torch.zeros_like(sample)
        if not following.isfinite().all():  # the script has its own record of that, and the pipeline need not fail
            following = torch.zeros_like(sample)
        return DDPMSchedulerOutput(following, following) if return_dict else (following, following)


def not_from_noise() -> ValueError:
    return ValueError(
        "This call edits an image, but a solver is fitted to whole runs from noise. Fit the text-to-image pipeline of "
        "these weights: AutoPipelineForText2Image.from_pipe(pipe) makes it."
    )

"""The interface of the sampling loop, and its plain DDPM form."""

from collections.abc import Sequence

import torch

from ..noise.generator import Generators
from ..scheduler import FlickerDDPMScheduler


class Sampler:
    """One run of ancestral sampling. Subclasses may keep their state in other coordinates than pixels."""

    def __init__(self, process: FlickerDDPMScheduler, timesteps: torch.Tensor) -> None:
        self.process, self.timesteps = process, timesteps

    def start(self, white: torch.Tensor) -> torch.Tensor:
        return self.process._colorize(white)

    def network_input(self, state: torch.Tensor, index: int) -> torch.Tensor:
        return state

    def advance(self, output: torch.Tensor, index: int, state: torch.Tensor, generator: Generators) -> torch.Tensor:
        return self.process._reverse(output, self.timesteps[index], state, generator)[0]

    def to_pixels(self, state: torch.Tensor) -> torch.Tensor:
        return state

    def from_pixels(self, pixels: torch.Tensor) -> torch.Tensor:
        return pixels


def ancestral(process: FlickerDDPMScheduler, steps: int | None, timesteps: Sequence[int] | None) -> Sampler:
    process.set_timesteps(steps, timesteps=timesteps)
    return Sampler(process, process.timesteps)

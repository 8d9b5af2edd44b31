"""`FlickerSolverScheduler` as a sampler."""

import copy

import torch

from ..noise import DataMoments, Generators
from ..scheduler import FlickerSolverScheduler
from ..solvers import Ladder
from ._base import Sampler


class FittedSampler(Sampler):
    """x' = step(f(x, t), x), where f is the network and `step` that of a private copy of the scheduler."""

    def __init__(self, source: FlickerSolverScheduler, steps: int, moments: DataMoments | None) -> None:
        self._scheduler = copy.copy(source)
        self._scheduler.start_is_colored = True
        self._scheduler.set_timesteps(steps)
        super().__init__(source.process, self._scheduler.timesteps.cpu(), moments)
        # The fit's trajectories begin at the top, whatever its first timestep is.
        self.start_level = self.process.level(Ladder(self.process).timesteps[-1])

    @property
    def is_deterministic(self) -> bool:
        return True

    def network_input(self, state: torch.Tensor, index: int) -> torch.Tensor:
        return self._scheduler.scale_model_input(state)

    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        return self._scheduler.step(output, self.timesteps[index], state, return_dict=False)[0]

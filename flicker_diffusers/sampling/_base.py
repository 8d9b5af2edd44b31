"""The interface of the sampling loop, and its plain form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch

from ..noise import DataMoments, Generators
from ..process import ForwardProcess
from ..process.reverse import Step, StepRule
from ..process.schedules import CLEAN
from ..process.start import MeasuredStart

Network = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


class Sampler(ABC):
    """One run from noise to an image. Its state may be in other coordinates than pixels.

    Attributes:
        timesteps: One for each network call.
        moments: Where the data was measured, the start takes its mean and spectrum.
    """

    def __init__(self, process: ForwardProcess, timesteps: torch.Tensor, moments: DataMoments | None) -> None:
        self.process = process
        self.timesteps = timesteps
        self.moments = moments
        self.levels = [*map(process.level, timesteps.tolist()), CLEAN]
        self.start_level = self.levels[0]

    @property
    def grid(self) -> list[float]:
        """The timesteps that the run stops at, without any calls between them."""
        return self.timesteps.tolist()

    @property
    def is_deterministic(self) -> bool:
        return False

    @property
    def is_first_order(self) -> bool:
        return False

    def start(self, white: torch.Tensor) -> torch.Tensor:
        """The first state, from standard white noise."""
        if self.moments is None:
            return self.enter(self.process.colorize(white))
        return self.enter(MeasuredStart(self.process, self.moments, self.start_level, white).from_white(white))

    def white_of(self, sample: torch.Tensor) -> torch.Tensor:
        """The white noise from which `start` makes this first network input."""
        if self.moments is None:
            return self.process.whiten(sample)
        return MeasuredStart(self.process, self.moments, self.start_level, sample).to_white(sample)

    def enter(self, sample: torch.Tensor) -> torch.Tensor:
        """The first state, from the first network input."""
        return self.from_pixels(sample)

    def network_input(self, state: torch.Tensor, index: int) -> torch.Tensor:
        return self.to_pixels(state)

    def predicted_image(self, output: torch.Tensor, inputs: torch.Tensor, index: int) -> torch.Tensor:
        """x̂₀, not yet clipped."""
        return self.process.clean_from_output(output[:, : inputs.shape[1]], inputs, self.levels[index])

    @abstractmethod
    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        """The next state, from the network's `output` for `inputs`."""

    def to_pixels(self, state: torch.Tensor) -> torch.Tensor:
        return state

    def from_pixels(self, pixels: torch.Tensor) -> torch.Tensor:
        return pixels

    def run(self, network: Network, state: torch.Tensor, generator: Generators = None) -> torch.Tensor:
        """The image, for callers that need no progress or callbacks."""
        for index, timestep in enumerate(self.timesteps.to(state.device)):
            inputs = self.network_input(state, index)
            state = self.advance(network(inputs, timestep), inputs, index, state, generator)
        return self.to_pixels(state)


class RuleSampler(Sampler):
    """x' = a' D + b' (k n + √(1 − k²) z), along a grid.

    D is the predicted image, n the noise that leads from it to x, and z fresh noise. The `StepRule` sets the share k.
    """

    def __init__(self, rule: StepRule, timesteps: Sequence[float], moments: DataMoments | None = None) -> None:
        super().__init__(rule.process, torch.tensor(timesteps, device="cpu"), moments)
        self.rule = rule
        self._last: Step | None = None
        rule.process.check_predicts_image(self.levels[0])

    @property
    def is_deterministic(self) -> bool:
        return self.rule.redraw == "none"

    @property
    def is_first_order(self) -> bool:
        return not self.rule.second_order

    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        self._last = self.rule(output, state, self.levels[index], self.levels[index + 1], generator, self._last)
        return self._last.sample

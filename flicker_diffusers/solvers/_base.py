"""The interface of a deterministic solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch

from ..process import ForwardProcess
from ..process.schedules import CLEAN


class Steps(ABC):
    """One run down a grid. Tensors are float32 or wider, and have the shape that the pipeline gives its scheduler.

    Attributes:
        timesteps: One for each network call.
        levels: Those of the timesteps, and last the clean one.
    """

    def __init__(self, process: ForwardProcess, timesteps: Sequence[float]) -> None:
        self.process = process
        self.timesteps = list(timesteps)
        self.levels = [*map(process.level, timesteps), CLEAN]

    @property
    def moves_start(self) -> bool:
        """Whether `enter` does anything."""
        return False

    def enter(self, start: torch.Tensor) -> torch.Tensor:
        """The first network input, from a start at the noisiest level. It keeps nothing, so it may be repeated."""
        return start

    @abstractmethod
    def advance(self, index: int, sample: torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
        """The next state, from the image `clean` that the network predicts for `sample` at `timesteps[index]`."""

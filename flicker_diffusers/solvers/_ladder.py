"""The timesteps that a solver may stop at, found by their angle φ = atan(noise / signal)."""

import math
from collections.abc import Iterable

import numpy as np

from ..process import ForwardProcess, Level, grids

_FLOW_RUNGS = 1000


def angle_of(level: Level) -> float:
    """0 for a clean image, and π/2 for pure noise."""
    return math.atan2(level.noise, level.signal)


class Ladder:
    """The usable timesteps of a process, from the cleanest up."""

    def __init__(self, process: ForwardProcess) -> None:
        whole = process.schedule.timesteps
        self.timesteps: list[float] = list(whole)
        if process.prediction == "flow":
            self.timesteps = [whole[-1] * rung / _FLOW_RUNGS for rung in range(1, _FLOW_RUNGS + 1)]
        if process.prediction == "epsilon":  # with no signal, predicted noise says nothing about the image
            self.timesteps = [timestep for timestep in self.timesteps if process.level(timestep).signal > 0]
        self.angles = np.array([angle_of(process.level(timestep)) for timestep in self.timesteps])

    def __len__(self) -> int:
        return len(self.timesteps)

    def at_angles(self, angles: Iterable[float]) -> list[float]:
        """As many distinct, descending timesteps, each as near to its angle as that allows."""
        return self._at([int(np.abs(self.angles - angle).argmin()) for angle in angles])

    def quadratic(self, count: int) -> list[float]:
        """From the top to the bottom, crowding towards the clean end."""
        return self._at((np.linspace(1, 0, count) ** 2 * (len(self) - 1)).round().astype(int).tolist())

    def _at(self, places: list[int]) -> list[float]:
        return [self.timesteps[place] for place in grids.distinct(places, len(self))]

"""Timesteps by their angle φ = atan(noise / signal), which is 0 for a clean image and π/2 for pure noise."""

import math
from collections.abc import Iterable

import numpy as np

from . import grids
from .forward import ForwardProcess
from .schedules import Level

# A flow's timesteps are continuous. Its lowest modes are decided within the top thousandth, so these are finer.
_FLOW_TIMESTEPS = 8000
# Two schedules are one if no angle differs by more. That allows for rounding, and for a zero SNR that is nudged.
SAME_ANGLE = 1e-3


def angle_of(level: Level) -> float:
    return math.atan2(level.noise, level.signal)


def top_timestep(process: ForwardProcess) -> float:
    """The highest at which the network can be asked. With no signal, predicted noise says nothing about the image."""
    whole = reversed(process.schedule.timesteps)
    return next(t for t in whole if process.prediction != "epsilon" or process.level(t).signal > 0)


class AngleTable:
    """The timesteps that a solver may stop at, from the cleanest up."""

    def __init__(self, process: ForwardProcess) -> None:
        top = top_timestep(process)
        self.timesteps: list[float] = list(range(int(top) + 1))
        if process.prediction == "flow":
            self.timesteps = np.linspace(top / 1000, top, _FLOW_TIMESTEPS - 7).tolist()
        self.angles = np.array([angle_of(process.level(timestep)) for timestep in self.timesteps])

    def __len__(self) -> int:
        return len(self.timesteps)

    def grid(self, angles: Iterable[float]) -> list[float]:
        """As many distinct, descending timesteps, each as near to its angle as that allows."""
        places = np.interp(list(angles), self.angles, np.arange(len(self))).round().astype(int)
        return [self.timesteps[place] for place in grids.distinct(places.tolist(), len(self))]

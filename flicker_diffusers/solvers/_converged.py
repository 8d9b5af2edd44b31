"""The accurate solver that makes the trajectories to fit to."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ..process import ForwardProcess, Level
from ._base import Steps
from ._ladder import angle_of

_ORDER = 2
_POINTS, _POINT_WEIGHTS = np.polynomial.legendre.leggauss(8)


class ConvergedSteps(Steps):
    """y' = y + ∫ f dc, by Adams' predictor of order 2 and corrector of order 3. The corrector costs no call.

    The slope f is what the network itself predicts, because any other has its errors divided by a vanishing amplitude:

        noise:       y = x / a      c = b / a      f = n
        a flow:      y = x          c = b          f = n − D
        the others:  y = x          c = φ          f = a n − b D
    """

    def __init__(self, process: ForwardProcess, timesteps: Sequence[float]) -> None:
        super().__init__(process, timesteps)
        self._predicts_noise = process.prediction == "epsilon"
        self._coordinates = [self._coordinate(level) for level in self.levels]
        self._slopes: list[torch.Tensor] = []
        self._state: torch.Tensor | None = None

    def _coordinate(self, level: Level) -> float:
        if self.process.prediction == "flow":
            return level.noise
        return level.sigma if self._predicts_noise else angle_of(level)

    def _scale(self, index: int) -> float:
        return self.levels[index].signal if self._predicts_noise else 1.0

    def _slope(self, sample: torch.Tensor, clean: torch.Tensor, level: Level) -> torch.Tensor:
        noise = self.process.noise_from_clean(clean, sample, level)
        if self.process.prediction == "flow":
            return noise - clean
        return noise if self._predicts_noise else level.signal * noise - level.noise * clean

    def _integral(self, newest: int, count: int, step: int) -> torch.Tensor:
        """Over one step, of the polynomial through the `count` slopes that end at the index `newest`."""
        slopes = self._slopes[-count:]
        begin, end = self._coordinates[step : step + 2]
        nodes = np.array(self._coordinates[newest + 1 - len(slopes) : newest + 1])
        points = begin + (end - begin) * (_POINTS + 1) / 2
        if self._predicts_noise:  # b / a spans orders of magnitude, and the noise is smooth in its logarithm
            nodes = np.arcsinh(nodes) - math.asinh(begin)
            points = np.arcsinh(points) - math.asinh(begin)
        moments = (end - begin) / 2 * _POINT_WEIGHTS @ np.vander(points, len(nodes))
        weights = np.linalg.solve(np.vander(nodes).T, moments).tolist()
        return torch.stack([weight * slope for weight, slope in zip(weights, slopes, strict=True)]).sum(0)

    def advance(self, index: int, sample: torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
        self._slopes = [*self._slopes[-_ORDER:], self._slope(sample, clean, self.levels[index])]
        if self._state is None:
            self._state = sample / self._scale(index)
        else:
            self._state = self._state + self._integral(index, _ORDER + 1, index - 1)
        self.corrected = self._state * self._scale(index)
        if index == len(self.timesteps) - 1:
            return clean
        return (self._state + self._integral(index, _ORDER, index)) * self._scale(index + 1)

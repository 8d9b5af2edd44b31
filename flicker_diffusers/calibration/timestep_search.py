"""The search for timesteps. Noise levels here are σ, the ratio of noise to signal."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from ..process import ForwardProcess

# Candidates for the first σ, the last σ of the fine detail, and the power in which σ is evenly spaced.
_FIRST = (6.0, 2.5, 15.0)
_LAST = (0.035, 0.015, 0.08)
_POWERS = (5.0, 2.0, 20.0)
# Two steps cannot spare one for the fine detail alone, although that grid looks best before its coefficients are
# fitted.
_LAST_OF_TWO = (0.2, 0.5)


class Levels:
    def __init__(self, process: ForwardProcess, size: tuple[int, ...]) -> None:
        self.timesteps = [timestep for timestep in process.schedule.timesteps if process.level(timestep).signal > 0]
        self.sigmas = np.array([process.level(timestep).sigma for timestep in self.timesteps])
        # Colored noise is weaker than white in most modes, so it needs a larger σ to hide as much detail.
        variances = process.mode_variances(torch.empty(1, 1, *size, dtype=torch.float64, device="cpu"))
        self.detail = float(variances.log().mean().mul(0.5).exp())

    def _place(self, sigma: float) -> int:
        return int(np.abs(np.log(self.sigmas / sigma)).argmin())

    @property
    def nearly_clean(self) -> int:
        """The timestep at which a critic shows the network its images."""
        return self.nearest(0.02 / self.detail)

    def nearest(self, sigma: float) -> int:
        return self.timesteps[self._place(sigma)]

    def grid(self, count: int, first: float, last: float, power: float) -> tuple[int, ...]:
        first = min(first, self.sigmas[-1])
        ends = np.array([first, min(last / self.detail, first / 2)]) ** (1 / power)
        rising = np.array([self._place(sigma) for sigma in np.linspace(ends[0], ends[1], count)[::-1] ** power])
        rank = np.arange(count)
        distinct = np.minimum(np.maximum.accumulate(rising - rank), len(self.sigmas) - count) + rank
        return tuple(self.timesteps[place] for place in distinct[::-1])

    def search(self, count: int, loss: Callable[[tuple[int, ...]], float]) -> list[int]:
        """Improve one of the three choices at a time."""
        axes = (_FIRST, _LAST_OF_TWO if count == 2 else _LAST, _POWERS)
        loss = cache(loss)
        best = [choices[0] for choices in axes]
        for axis, choices in enumerate(axes):
            trials = [[*best[:axis], choice, *best[axis + 1 :]] for choice in choices]
            best = min(trials, key=lambda trial: loss(self.grid(count, *trial)))
        return list(self.grid(count, *best))

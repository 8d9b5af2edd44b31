"""The search for timesteps. Noise levels here are σ = √((1 − ᾱ)/ᾱ)."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..scheduler import FlickerDDPMScheduler

# Candidates for the first σ, the last σ of the fine detail, and the power in which σ is evenly spaced.
_CHOICES = ((6.0, 2.5, 15.0), (0.035, 0.015, 0.08), (5.0, 2.0, 20.0))


class Levels:
    def __init__(self, process: FlickerDDPMScheduler, height: int, width: int) -> None:
        levels, noise = np.array([level for level in process._levels[:-1] if level > 0]), process._forward_noise
        self.sigmas = np.sqrt(1 / levels - 1)
        # Colored noise is weaker than white in most modes, so it needs a larger σ to hide as much detail.
        self.detail = 1.0 if noise is None else float(noise.mode_variances(height, width).log().mean().mul(0.5).exp())

    def nearest(self, sigma: float) -> int:
        return int(np.abs(np.log(self.sigmas / sigma)).argmin())

    def grid(self, count: int, first: float, last: float, power: float) -> tuple[int, ...]:
        first = min(first, self.sigmas[-1])
        ends = np.array([first, min(last / self.detail, first / 2)]) ** (1 / power)
        rising = np.array([self.nearest(sigma) for sigma in np.linspace(ends[0], ends[1], count)[::-1] ** power])
        rank = np.arange(count)
        distinct = np.minimum(np.maximum.accumulate(rising - rank), len(self.sigmas) - count) + rank
        return tuple(distinct[::-1].tolist())

    def search(self, count: int, loss: Callable[[tuple[int, ...]], float]) -> list[int]:
        """Improve one of the three choices at a time."""
        loss, best = cache(loss), [choices[0] for choices in _CHOICES]
        for axis, choices in enumerate(_CHOICES):
            trials = [[*best[:axis], choice, *best[axis + 1 :]] for choice in choices]
            best = min(trials, key=lambda trial: loss(self.grid(count, *trial)))
        return list(self.grid(count, *best))

"""diffusers' deterministic multistep solvers, on any forward process."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import diffusers
import numpy as np
import torch

from ..process import ForwardProcess
from ..process.grids import SPACINGS
from ._base import Steps

_CLASSES = {
    "DPM-Solver++": "DPMSolverMultistepScheduler",
    "UniPC": "UniPCMultistepScheduler",
    "DEIS": "DEISMultistepScheduler",
}
_SIGMA_GRIDS = ("karras", "exponential", "beta")
# A flow's grids, as multiples of the shift that its own scheduler has.
_FLOW_GRIDS = {"shifted": 1.0, "half-shifted": 0.5, "double-shifted": 2.0}
_FLOW_TIMESTEPS = 1000
_LEAST_ALPHA_BAR = 2**-24  # what diffusers' solvers put in place of 0


@dataclass(frozen=True)
class StockSolver:
    """One setting of one solver."""

    name: str
    order: int
    grid: str
    shift: float = 1.0

    def __str__(self) -> str:
        return f"{self.name} (order {self.order}, {self.grid} grid)"

    def scheduler(self, process: ForwardProcess) -> Any:
        """A new diffusers scheduler for the levels of `process`."""
        options: dict[str, Any] = {"solver_order": self.order, "prediction_type": process.prediction}
        if process.prediction == "flow":
            options |= {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": self.shift}
        else:
            alpha_bars = np.array([process.level(timestep).signal ** 2 for timestep in process.schedule.timesteps])
            alpha_bars = alpha_bars.clip(min=_LEAST_ALPHA_BAR)
            betas = 1 - alpha_bars / np.r_[1, alpha_bars[:-1]]
            options |= {"num_train_timesteps": len(betas), "trained_betas": betas.tolist()}
        if self.grid in SPACINGS:
            options["timestep_spacing"] = self.grid
        if self.grid in _SIGMA_GRIDS:
            options[f"use_{self.grid}_sigmas"] = True
        return getattr(diffusers, _CLASSES[self.name])(**options)


def stock_solvers(process: ForwardProcess, shift: float = 1.0) -> list[StockSolver]:
    """DPM-Solver++, UniPC and DEIS, of order 2 and 3, on each of diffusers' grids. `shift` is a flow's own."""
    settings = list(itertools.product(_CLASSES, (2, 3)))
    if process.prediction != "flow":
        return [StockSolver(*setting, grid) for setting in settings for grid in (*SPACINGS, *_SIGMA_GRIDS)]
    shifted = [StockSolver(*setting, grid, shift * by) for setting in settings for grid, by in _FLOW_GRIDS.items()]
    return [*shifted, StockSolver("UniPC", 2, "karras"), StockSolver("UniPC", 3, "karras")]


class StockSteps(Steps):
    """x' = step(o, x) of a private stock scheduler, where o is the output that it expects for the predicted image.

    Such a step is linear with scalar weights, so it is as right for colored noise as for white.
    """

    def __init__(self, process: ForwardProcess, solver: StockSolver, count: int) -> None:
        self._scheduler = solver.scheduler(process)
        self._scheduler.set_timesteps(count)
        self._scheduler.set_begin_index(0)
        # Older solvers can step off the schedule's end. Such a run is poor, and loses by itself.
        timesteps = self._scheduler.timesteps.clamp(0, len(self._scheduler) - 1).tolist()
        if process.prediction == "flow":
            total = process.schedule.timesteps[-1]
            timesteps = [max(timestep, 1) * total / _FLOW_TIMESTEPS for timestep in timesteps]
        super().__init__(replace(process, white_output=False), timesteps)

    def advance(self, index: int, sample: torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
        output = self.process.output_from_clean(clean, sample, self.levels[index])
        result = self._scheduler.step(output, self._scheduler.timesteps[index], sample).prev_sample
        return self.process.clip(result) if index == len(self.timesteps) - 1 else result

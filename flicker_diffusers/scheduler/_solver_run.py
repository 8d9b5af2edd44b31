"""One run of `FlickerSolverScheduler`. It takes the fitted steps for as long as the run is one that they serve."""

import torch

from ..noise import SavedStart, check_floating, working_dtype
from ..process import ForwardProcess, Level
from ..process.checks import check_like
from ..process.reverse import Step, StepRule
from ..process.schedules import CLEAN
from ..solvers import Ladder, SolverFits, Steps
from . import _guards


def predicted_image(process: ForwardProcess, output: torch.Tensor, sample: torch.Tensor, level: Level) -> torch.Tensor:
    """The clipped x̂₀, in the dtype of `sample`, from an output that may also hold a learned variance."""
    check_floating("model_output", output)
    if output.ndim == sample.ndim and output.shape[1] == 2 * sample.shape[1]:
        output = output[:, : sample.shape[1]]
    check_like("model_output", output, sample)
    return process.clip(process.clean_from_output(output.to(sample.dtype), sample, level))


class SolverRun:
    """The state between `set_timesteps` and the last step.

    Attributes:
        index: The place of the next step. None before the first and after the last.
        is_edit: The pipeline has noised an image.
        unfitted_case: Why the run has left the fitted steps, if it has.
    """

    def __init__(
        self, rule: StepRule, grid: list[float], fits: SolverFits, fitted_count: int | None, start: SavedStart | None
    ) -> None:
        self._rule = rule
        self._process = rule.process
        self._grid = grid
        self._levels = [*map(rule.process.level, grid), CLEAN]
        self._fits = fits
        self._start = start
        self._fitted_count = fitted_count
        self.begin_index: int | None = None
        self.is_edit = False
        self.unfitted_case: str | None = None
        self._rewind()

    def _rewind(self) -> None:
        self.index: int | None = None
        self._steps: Steps | None = None
        if self._fitted_count is not None:
            self._steps = self._fits.steps(self._process, self._fitted_count)
        self._entered: torch.Tensor | None = None
        self._last: Step | None = None

    def _leave(self, case: str) -> None:
        if self._steps is not None:
            self._steps = None
            self.unfitted_case = case

    def _check_still_served(self, sample: torch.Tensor) -> None:
        if self.is_edit or self.begin_index:
            self._leave("editing an image or starting in mid-grid")
        if not self._fits.layout.serves(tuple(sample.shape[1:])):
            self._leave(f"latents of the shape {tuple(sample.shape[1:])}")

    def network_input(self, sample: torch.Tensor) -> torch.Tensor:
        self._check_still_served(sample)
        if self.index is not None or self._steps is None or not self._steps.moves_start:
            return sample
        self._entered = self._steps.enter(sample.to(working_dtype(sample.dtype))).to(sample.dtype)
        return self._entered

    def _place(self, timestep: torch.Tensor) -> int:
        """An accelerator's timestep is read only where the place is not known otherwise."""
        expected = self.begin_index if self.index is None else self.index
        if expected is not None and timestep.device.type != "cpu":
            return expected
        value = float(timestep)
        # A loop that casts its timesteps to 16 bits moves them by up to this share.
        near = [index for index, stop in enumerate(self._grid) if abs(stop - value) <= stop / 256]
        if not near:
            raise ValueError(
                f"The timestep {value:g} is not on this scheduler's grid of {len(self._grid)} steps, from "
                f"{self._grid[0]:g} down to {self._grid[-1]:g}. Loop over `scheduler.timesteps`."
            )
        return expected if expected in near else min(near, key=lambda index: abs(self._grid[index] - value))

    def _first_input(self, sample: torch.Tensor, start_is_colored: bool) -> torch.Tensor:
        """What the network has seen in the first call."""
        if self._steps is None or self._fits.colors_start:
            return sample
        seen = sample
        if self._steps.moves_start and self._entered is None:
            self._leave("a loop that does not call scale_model_input")
            return sample
        if sample is not self._entered:  # DiT hands back the network's input, and the others their own latents
            seen = self.network_input(sample)
        if not start_is_colored and bool(_guards.is_white_start(self._process, sample, self._levels[0]).any()):
            self._leave("the white start of a stock pipeline, which apply_colored_noise would color")
            return sample
        return seen

    def step(
        self, output: torch.Tensor, timestep: torch.Tensor, sample: torch.Tensor, start_is_colored: bool
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """(x', x̂₀), in the dtype of `sample`."""
        check_floating("sample", sample)
        index = self._place(timestep)
        if index == 0 and self.index is not None:  # the loop has begun again
            self._rewind()
        if index != (self.index or 0):
            self._leave("editing an image or starting in mid-grid")
        self._check_still_served(sample)
        if index == 0:
            sample = self._first_input(sample, start_is_colored)

        wide = sample.to(working_dtype(sample.dtype))
        clean = predicted_image(self._process, output, wide, self._levels[index])
        if self._steps is None:
            result = self._plain_step(index, sample, clean, start_is_colored)
        elif self._fits.colors_start and index == 0:
            top = self._process.level(Ladder(self._process).timesteps[-1])
            result = wide if start_is_colored else _guards.colored_start(self._process, wide, top, self._start)
        else:
            result = self._steps.advance(index - self._fits.colors_start, wide, clean)

        is_last = index == len(self._grid) - 1
        result = _guards.checked_finite(result, output, self._grid[index], is_last).to(sample.dtype)
        self.index = index + 1
        if is_last:
            self._rewind()
        return result, result if is_last else clean.to(sample.dtype)

    def _plain_step(
        self, index: int, sample: torch.Tensor, clean: torch.Tensor, start_is_colored: bool
    ) -> torch.Tensor:
        now, then = self._levels[index : index + 2]
        step = self._rule.from_clean(clean, sample, now, then, None, self._last)
        if index == 0 and not start_is_colored and not self.is_edit:
            step = _guards.replace_stock_start(self._process, step, sample, self._start)
        self._last = _guards.as_history(step, sample.dtype)
        return step.sample

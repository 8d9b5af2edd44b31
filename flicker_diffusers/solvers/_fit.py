"""`Fit`: the solvers of one model, for any count or grid. They are derived on first use."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ..noise import Layout
from ..process import ForwardProcess
from ..process.angles import SAME_ANGLE, AngleTable
from ._base import Solver
from ._converged import AdamsSolver
from ._derivation import Derived, derive, forecast, search_grid
from ._measuring import Cells
from ._profile import FINE_BANDS, LinearModel
from ._record import FitRecord
from ._stock_settings import StockSetting, stock_settings
from ._tabled import TabledSolver
from ._variety import with_variety
from ._verdict import MOST_CALLS, Verdict, Verdicts, judge

_SHORTLIST = 3
# A stock solver errs more than a probe does, and the network's answer saturates. Solvers are ranked without counting
# on that, which keeps unstable ones out. A verdict does count on it, so that it does not overstate the fit's lead.
_SATURATED = 0.25
_DERIVED_SHARE = 0.7
# Prompts and guidance add fine detail to a first prediction, but by less than this factor. Less detail does no harm.
_DETAIL_RANGE = 8
# Another kind of output changes the prediction's slope along its input by 1 or more.
_SLOPE_RANGE = 0.5
_FEWEST_JUDGED_VALUES = 64


def other_model(cause: str) -> ValueError:
    return ValueError(
        f"This fit was made for another model: {cause}. Load the pipeline again, with its own scheduler, and make a "
        "fit for it with FlickerSolverScheduler.fit."
    )


class Fit:
    """A `FitRecord`, with the process that it belongs to."""

    def __init__(self, record: FitRecord, process: ForwardProcess) -> None:
        self.record = record
        self.process = process
        self._model = None if record.profile is None else LinearModel(process, record.profile)
        self._known: dict[tuple[Any, ...], Any] = {}
        self._longest = len(process.schedule.timesteps)
        if self._model is None:
            return
        conditions = record.conditions
        if conditions.prediction != process.prediction:
            raise other_model(
                f"its network predicts {conditions.prediction}, and the config says {process.prediction}"
            )
        is_on_schedule = self._model.profile.timesteps[0] <= process.schedule.timesteps[-1]
        if not (is_on_schedule and np.allclose(self._model.angles, conditions.angles, rtol=0, atol=SAME_ANGLE)):
            raise other_model("the config describes another schedule")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return self  # some pipelines copy their scheduler at every step

    @property
    def model(self) -> LinearModel:
        assert self._model is not None
        return self._model

    @cached_property
    def _varied(self) -> LinearModel:
        return with_variety(self.model)

    def _once(self, function: Any, *arguments: Any) -> Any:
        key = (function.__name__, *arguments)
        if key not in self._known:
            self._known[key] = function(*arguments)
        return self._known[key]

    def serves(self, calls: int) -> bool:
        fewest = 1 + self.record.conditions.spends_a_call
        return calls in self.record.tables or (self._model is not None and fewest <= calls <= self._longest)

    def grid(self, calls: int, spends_a_call: bool = False) -> list[float]:
        """The best timesteps for a count that it `serves`. A call that is spent on the start repeats the first."""
        table = self.record.tables.get(calls)
        if table is not None and (self._model is None or len(table.timesteps) == calls - spends_a_call):
            grid = table.timesteps
        elif self.is_beyond_profile(calls - spends_a_call):
            grid = self.reference_grid(calls - spends_a_call)
        else:
            has_entry = self.record.conditions.takes_entry or spends_a_call
            grid = self._once(search_grid, self._varied, max(1, calls - spends_a_call), has_entry)
        return [grid[0]] * (calls - len(grid)) + grid

    def is_beyond_profile(self, count: int) -> bool:
        """A solver that is derived for nearly as many steps as the reference had would take over its errors."""
        return count > _DERIVED_SHARE * len(self.model.angles)

    def reference_grid(self, count: int) -> list[float]:
        """Spaced as the profile's nodes are."""
        angles = self.model.angles
        table = AngleTable(self.process)
        return table.grid(
            np.interp(np.linspace(0, len(angles) - 1, min(count, len(table))), range(len(angles)), angles)
        )

    def derived(self, grid: Sequence[float], from_noise: bool, has_entry: bool) -> Derived:
        return self._once(derive, self._varied, tuple(grid), from_noise, has_entry)

    def solver(self, grid: list[float], layout: Layout, from_noise: bool, may_enter: bool) -> Solver | None:
        """None where the fit has nothing to offer. With `may_enter`, the caller will use the solver's `enter`."""
        fitted = self.record.layout
        for table in self.record.tables.values():
            if from_noise and table.timesteps == grid:
                if not table.verdict.wins:
                    return table.verdict.stock.solver(self.process, len(grid))
                if table.weights is not None and (may_enter or table.weights.entry is None):
                    return TabledSolver(self.process, grid, table.weights, fitted, layout)
        if self._model is None:
            return None
        if len(grid) > MOST_CALLS or (self.is_beyond_profile(len(grid)) and grid == self.reference_grid(len(grid))):
            return AdamsSolver(self.process, grid) if len(set(grid)) == len(grid) else None
        weights = self.derived(grid, from_noise, from_noise and may_enter).weights
        return TabledSolver(self.process, grid, weights, fitted, layout)

    def _stock_error(self, model: LinearModel, setting: StockSetting, count: int) -> float:
        error = forecast(model, partial(setting.solver, count=count))
        return float(f"{error:.3g}")  # so that rounding breaks no tie

    def stock_forecasts(self, count: int, among: Sequence[StockSetting] = ()) -> dict[StockSetting, float]:
        """By default of all settings. The best is first."""
        settings = among or stock_settings(self.process, self.record.conditions.shift)
        errors = {setting: self._once(self._stock_error, self.model, setting, count) for setting in settings}
        return dict(sorted(errors.items(), key=lambda item: item[1]))

    def _forecast(self, calls: int) -> Verdict:
        model = self.model
        conditions = self.record.conditions
        spent = conditions.spends_a_call
        grid = self.grid(calls, spent)[spent:]
        if self.is_beyond_profile(len(grid)):
            error = forecast(model, partial(AdamsSolver, timesteps=grid))
        else:
            error = self.derived(grid, True, conditions.takes_entry or spent).error

        saturated = LinearModel(self.process, model.profile, _SATURATED)

        def with_reference(error: float) -> float:
            return math.hypot(error, model.profile.reference_error)

        def best(calls: int, among: Sequence[StockSetting] = ()) -> tuple[StockSetting, float]:
            setting = next(iter(self.stock_forecasts(calls - spent, among)))
            return setting, with_reference(self._stock_error(saturated, setting, calls - spent))

        shortlist = list(self.stock_forecasts(calls - spent))[:_SHORTLIST]
        return judge(calls, with_reference(error), best(calls), partial(best, among=shortlist), is_forecast=True)

    def verdict(self, calls: int) -> Verdict:
        table = self.record.tables.get(calls)
        return self._once(self._forecast, calls) if table is None else table.verdict

    @property
    def verdicts(self) -> Verdicts:
        return Verdicts([calls for calls in range(1, MOST_CALLS + 1) if self.serves(calls)], self.serves, self.verdict)

    def knows_answer(self, timestep: float, sample: torch.Tensor, clean: torch.Tensor, precision: float) -> bool:
        """False if a first prediction has far more fine detail than the fitted one. Another process is refused."""
        if self._model is None:
            return True
        profile = self._model.profile
        cells = Cells(self.record.layout, torch.from_numpy(profile.colors))
        nodes = self._model.at([[timestep]])
        fine = np.s_[:, -FINE_BANDS:]
        if cells.sizes[fine].sum() * len(sample) < _FEWEST_JUDGED_VALUES:
            return True

        def statistics(sample: np.ndarray, clean: np.ndarray, images: int) -> tuple[float, float]:
            def mean(products: np.ndarray) -> float:
                return float(np.average(products.sum(-1)[fine], weights=profile.shares[fine])) / images

            return mean(sample * clean) / mean(sample * sample), math.sqrt(mean(clean * clean))

        slope, detail = statistics(cells.of(sample), cells.of(clean), len(sample))
        known_slope, known_detail = statistics(nodes.samples[0, 0], nodes.cleans[0, 0], 1)
        if abs(slope - known_slope) > _SLOPE_RANGE * (1 + abs(known_slope)):
            raise other_model("the network answers as with another prediction type or schedule")
        gain = self.process.level(timestep).sigma if self.process.prediction == "epsilon" else 1.0
        rounding = gain * max(precision, self.record.conditions.precision)
        return detail + rounding < _DETAIL_RANGE * (known_detail + rounding)

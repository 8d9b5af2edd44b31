"""What a fit found, and its form in a scheduler's config."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from safetensors import SafetensorError

from .._io.tensors import pack, unpack
from .._validation import counted
from ..process import ForwardProcess
from ._base import Steps
from ._fitted import FittedSteps, Weights
from ._modes import Layout
from ._stock import StockSolver, StockSteps

FIT_KEY = "solver_fit"


@dataclass(frozen=True)
class Verdict:
    """How a fit did on starts that it never saw. Errors are RMS distances from the converged latents.

    Attributes:
        calls: The number of steps.
        error: The fit's.
        stock: The best stock solver at as many calls.
        stock_error: That solver's.
        matched: The best stock solver at `matched_calls`.
        matched_calls: The most calls tried at which that solver was still no closer than the fit.
    """

    calls: int
    error: float
    stock: StockSolver
    stock_error: float
    matched: StockSolver
    matched_calls: int

    @property
    def wins(self) -> bool:
        return self.error < self.stock_error

    def __str__(self) -> str:
        calls = counted(self.calls, "call")
        errors = f"RMS distance {self.error:.3g}, against {self.stock_error:.3g} for {self.stock}"
        if not self.wins:
            return f"At {calls} the fit did not beat {self.stock.name}, so it steps as that solver does: {errors}."
        if self.matched_calls == self.calls:
            return f"At {calls} the fit comes closer than any stock solver: {errors}."
        return (
            f"With the fit, {calls} come as close as {self.matched.name} does in {self.matched_calls}: {errors} at "
            f"{calls}."
        )


@dataclass(frozen=True)
class SolverFit:
    """The solver for one step count. It has no weights where the stock solver won."""

    timesteps: list[float]
    weights: Weights | None
    verdict: Verdict

    def to_config(self) -> dict[str, Any]:
        weights = None if self.weights is None else pack(self.weights.to_tensors())
        return {"timesteps": self.timesteps, "verdict": asdict(self.verdict), "weights": weights}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "SolverFit":
        timesteps = list(config["timesteps"])
        weights = None
        if config["weights"] is not None:
            weights = Weights.from_tensors(unpack(config["weights"]), len(timesteps))
        solvers = {key: StockSolver(**config["verdict"][key]) for key in ("stock", "matched")}
        return cls(timesteps, weights, Verdict(**config["verdict"] | solvers))


@dataclass(frozen=True)
class SolverFits:
    """The fits of one model.

    Attributes:
        by_calls: The solver for each number of network calls.
        colors_start: The pipeline starts colored weights from white noise. The first call of a run is then spent on
            coloring it, and each solver has one timestep fewer.
    """

    layout: Layout
    by_calls: dict[int, SolverFit]
    colors_start: bool = False

    def steps(self, process: ForwardProcess, calls: int) -> Steps:
        """A new run."""
        fit = self.by_calls[calls]
        if fit.weights is None:
            return StockSteps(process, fit.verdict.stock, len(fit.timesteps))
        return FittedSteps(process, fit.timesteps, self.layout, fit.weights)

    def to_config(self) -> dict[str, Any]:
        return {
            "layout": self.layout.kind,
            "shape": list(self.layout.shape),
            "colors_start": self.colors_start,
            "calls": {str(calls): fit.to_config() for calls, fit in sorted(self.by_calls.items())},
        }

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "SolverFits":
        try:
            layout = Layout(config["layout"], tuple(config["shape"]))
            by_calls = {int(calls): SolverFit.from_config(fit) for calls, fit in config["calls"].items()}
            return cls(layout, by_calls, config["colors_start"])
        except (KeyError, TypeError, ValueError, AttributeError, SafetensorError) as error:
            raise ValueError(
                f"`{FIT_KEY}` in this scheduler's config is damaged ({error!r}). Restore it from a copy, or fit again."
            ) from error

"""Deterministic multistep solvers, as `Steps` from one predicted image to the next state. They call no network.

`FittedSteps` mixes the predictions by `Weights` for each band of frequency, `StockSteps` is one of diffusers' solvers,
and `ConvergedSteps` follows the trajectory that both are judged by. A `SolverFit` is what a scheduler's config holds.
"""

from ._base import Steps
from ._converged import ConvergedSteps
from ._fitted import FittedSteps, History, Mix, Weights
from ._ladder import Ladder, angle_of
from ._modes import Layout, Modes
from ._record import FIT_KEY, SolverFit, SolverFits, Verdict
from ._stock import StockSolver, StockSteps, stock_solvers

__all__ = [
    "FIT_KEY",
    "ConvergedSteps",
    "FittedSteps",
    "History",
    "Ladder",
    "Layout",
    "Mix",
    "Modes",
    "SolverFit",
    "SolverFits",
    "Steps",
    "StockSolver",
    "StockSteps",
    "Verdict",
    "Weights",
    "angle_of",
    "stock_solvers",
]

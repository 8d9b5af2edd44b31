"""The least-squares fit behind `FlickerSolverScheduler.fit`. It needs no data and no gradients.

`fit_solver` runs the model to convergence from a few starts, fits the steps of several grids to those trajectories,
and judges the best against diffusers' solvers on other starts.
"""

from ._fit import fit_solver, most_fitted_steps
from ._trajectories import Trajectories

__all__ = ["Trajectories", "fit_solver", "most_fitted_steps"]

"""The least-squares fit that a calibration starts from, and the stock solver that it must beat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch

from ..noise import DataMoments, SavedStart
from ..pipeline import FlickerDDPMPipeline
from ..sampling import Model, Request, Sampler, choose_sampler
from ..scheduler import FlickerSolverScheduler, is_flow, own_scheduler
from ..solvers import FIT_KEY, Ladder, SolverFit, StockSteps
from .solver import most_fitted_steps


@dataclass(frozen=True)
class BaseFit:
    """The fit, and ways to make a new run of it and of the best stock solver. Both start from the data's moments."""

    fit: SolverFit
    fitted_sampler: Callable[[], Sampler]
    stock_sampler: Callable[[], Sampler]


def base_fit(
    model: Model, moments: DataMoments, steps: int, guidance: float, batch_size: int, seed: int, evaluations: int
) -> BaseFit | None:
    """None for more steps than a solver is fitted for."""
    if steps > most_fitted_steps(Ladder(model.process)):
        return None
    shape = model.sample_shape
    scheduler = own_scheduler(model.scheduler)
    if not is_flow(scheduler.config):
        start = SavedStart(moments, shape[1:]).to_text()
        scheduler = scheduler.from_config(scheduler.config, start_moments=start, measured_start=True)
    pipeline = FlickerDDPMPipeline(model.network, scheduler, model.facts.id2label)
    solver = FlickerSolverScheduler.fit(
        pipeline,
        steps,
        max_evaluations=evaluations,
        show_progress=False,
        batch_size=batch_size,
        class_labels=model.classes.cycle(0, batch_size),
        guidance_scale=guidance,
        generator=torch.Generator().manual_seed(seed),
    )
    bare = replace(model, facts=pipeline.as_model().facts)
    samplers = [
        partial(choose_sampler, bare.with_scheduler(one), shape, Request(steps)) for one in (solver, _as_stock(solver))
    ]
    return BaseFit(solver.fits.by_calls[steps], *samplers)


def _as_stock(solver: FlickerSolverScheduler) -> FlickerSolverScheduler:
    """The scheduler that steps as the best stock solver does, at each of the fitted counts."""
    fits = solver.fits
    by_calls = {}
    for calls, fit in fits.by_calls.items():
        steps = StockSteps(solver.process, fit.verdict.stock, len(fit.timesteps))
        by_calls[calls] = SolverFit(steps.timesteps, None, fit.verdict)
    return solver.from_config({**solver.config, FIT_KEY: replace(fits, by_calls=by_calls).to_config()})

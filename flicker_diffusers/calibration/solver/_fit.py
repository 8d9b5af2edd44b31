"""`fit_solver`: from a pipeline and the arguments of a call to the config of a fitted scheduler."""

import inspect
import logging
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from diffusers import DiffusionPipeline
from tqdm.auto import tqdm

from ..._validation import check_count
from ...integration import Call, Driver, not_from_noise, source_config
from ...process.checks import check_rank
from ...solvers import FIT_KEY, FittedSteps, Ladder, Layout, Modes, SolverFit, SolverFits, StockSteps, stock_solvers
from . import _grids
from ._budget import Budget
from ._regression import fit_grid, principal_colors
from ._rivals import Rivals
from ._trajectories import Asking, Trajectories

logger = logging.getLogger(__name__)

_CHOSEN_BY_THE_FIT = ("latents", "timesteps", "sigmas")
_MOST_STEPS = 50


@dataclass(frozen=True)
class _Habits:
    """What one step of the pipeline shows."""

    layout: Layout
    evaluations_a_call: float
    takes_entry: bool
    colors_start: bool
    shift: float


def _observe(driver: Driver, call: Call, top: float, source: Mapping[str, Any]) -> _Habits:
    starts = []

    def script(start: torch.Tensor) -> Asking:
        starts.append(start)
        yield start

    single = call.at_most(1)
    visit = driver.run(single, 0, [top], script)
    shape = tuple(starts[0].shape[1:])
    colors_start = driver.process.noise is not None and not driver.colors_its_start
    if colors_start:
        check_rank("latents", starts[0], driver.process.noise, driver.process.prediction == "flow")
        warnings.warn(
            "This pipeline starts colored weights from white noise, so each run spends its first call on coloring it. "
            "To save that call, use apply_colored_noise(pipe, pipe.scheduler.noise) before the fit.",
            stacklevel=4,
        )
    return _Habits(
        driver.layout(shape),
        evaluations_a_call=max(1, driver.evaluations / single.images),
        takes_entry=visit.scaled_shape == shape and not colors_start,
        colors_start=colors_start,
        shift=visit.shift or source.get("shift") or source.get("flow_shift") or 1.0,
    )


def most_fitted_steps(ladder: Ladder) -> int:
    return min(_MOST_STEPS, len(ladder) // 2)


def _checked_counts(steps: Any, ladder: Ladder) -> list[int]:
    counts = list(steps) if isinstance(steps, Sequence) and not isinstance(steps, str) else [steps]
    if not counts:
        raise ValueError("num_inference_steps is empty. Give one count, or a list such as [4, 8].")
    most = most_fitted_steps(ladder)
    for count in counts:
        check_count("num_inference_steps", count)
        if count > most:
            raise ValueError(
                f"A solver can be fitted for up to {most} steps of this model, but got {count}. Beyond that a stock "
                "solver has converged."
            )
    return sorted(set(map(int, counts)))


def _first_seed(generator: Any) -> int:
    """From a copy of the caller's generator, which stays where it is."""
    if generator is None:
        return 1_000_003
    given = generator[0] if isinstance(generator, list) else generator
    private = torch.Generator(given.device).set_state(given.get_state())
    return int(torch.randint(2**30, (), generator=private, device=given.device))


def _trajectories(
    new: Callable[..., Trajectories], call: Call, budget: Budget, seed: int, folder: Path
) -> tuple[Trajectories, Trajectories]:
    """Those to fit to, and those to judge on."""
    sets = []
    for name, starts in (("fitted", budget.fitted_starts), ("held-out", budget.held_out_starts)):
        batch = call.at_most(starts, from_end=name == "held-out")
        rounds = -(-starts // batch.images)
        batch = batch.at_most(starts // rounds)  # equal rounds that stay within the budget
        seeds = range(seed, seed + starts // batch.images)
        sets.append(new(call=batch, seeds=seeds, folder=folder / name))
        seed = seeds.stop
    return sets[0], sets[1]


def _fit_counts(
    driver: Driver, call: Call, counts: list[int], habits: _Habits, budget: Budget, seed: int, folder: Path
) -> dict[int, SolverFit]:
    process = driver.process
    ladder = Ladder(process)
    new = partial(
        Trajectories, driver, grid=ladder.quadratic(budget.converged_steps), colors_start=habits.colors_start
    )
    fitted, held_out = _trajectories(new, call, budget, seed, folder)
    modes = Modes(habits.layout, principal_colors(habits.layout, fitted.finals), fitted.finals)
    rivals = Rivals(stock_solvers(process, habits.shift), fitted, held_out, modes)
    shared = driver.evaluations / habits.evaluations_a_call / len(counts)

    fits = {}
    for calls in counts:
        count = calls - habits.colors_start
        trials = budget.trials(calls, shared, fitted.images, held_out.images)
        attempt = partial(fit_grid, fitted, modes=modes, moves_start=habits.takes_entry)
        stock, stock_error = rivals.winner(count)
        stock_steps = StockSteps(process, stock, count)
        timesteps, weights = _grids.search(ladder, stock_steps.levels[:-1], trials, attempt)
        error = held_out.error_of(partial(FittedSteps, process, timesteps, habits.layout, weights))
        verdict = rivals.verdict(count, error, stock, stock_error, extra_calls=calls - count)
        if verdict.wins:
            fits[calls] = SolverFit(timesteps, weights, verdict)
        else:
            fits[calls] = SolverFit(stock_steps.timesteps, None, verdict)
    return fits


def fit_solver(
    pipeline: DiffusionPipeline, steps: Any, arguments: dict[str, Any], max_evaluations: int, show_progress: bool
) -> dict[str, Any]:
    """The arguments of `FlickerSolverScheduler`, whose `fit` describes these."""
    check_count("max_evaluations", max_evaluations)
    for name in _CHOSEN_BY_THE_FIT:
        if arguments.get(name) is not None:
            raise ValueError(f"The fit chooses its own `{name}`. Leave that argument out.")
    takes = inspect.signature(pipeline.__call__).parameters if callable(pipeline) else ()
    if arguments.get("mask_image") is not None or (arguments.get("image") is not None and "strength" in takes):
        raise not_from_noise()
    source = source_config(pipeline)
    seed = _first_seed(arguments.get("generator"))
    call = Call({name: value for name, value in arguments.items() if name != "generator"})

    bar = tqdm(desc="Fitting the solver", unit=" evaluations", leave=False, disable=not show_progress)
    driver: Driver = Driver(pipeline, source, lambda: bar.update(driver.evaluations - bar.n))
    with bar, driver.session(), tempfile.TemporaryDirectory() as folder:
        ladder = Ladder(driver.process)
        counts = _checked_counts(steps, ladder)
        bar.total = max_evaluations * len(counts)
        habits = _observe(driver, call, ladder.timesteps[-1], source)
        if counts[0] <= habits.colors_start:
            raise ValueError("One call is spent on coloring the start, which leaves none. Fit two steps or more.")
        budget = Budget.of(int(max_evaluations / habits.evaluations_a_call), counts, len(ladder))
        fits = _fit_counts(driver, call, counts, habits, budget, seed, Path(folder))

    for fit in fits.values():
        if not fit.verdict.wins:
            logger.warning("%s", fit.verdict)
        elif show_progress:
            print(fit.verdict, file=sys.stderr)
    return {**source, FIT_KEY: SolverFits(habits.layout, fits, habits.colors_start).to_config()}

"""`FlickerSolverScheduler`: diffusers' scheduler interface on the solvers that were fitted to one model."""

import copy
import logging
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._hardware import precision
from .._io.configs import explicit_config, named_config
from .._validation import check_choice, check_count, counted
from ..fitting import measure
from ..integration import (
    Caller,
    DrivenScheduler,
    Handover,
    Pipeline,
    SolverScheduler,
    compare_weights,
    denoisers,
    layout_like,
)
from ..process.start import is_stock_start
from ..solvers import (
    FIT_KEY,
    AncestralSolver,
    Fit,
    FitRecord,
    RecoloringSolver,
    Solver,
    Step,
    TabledSolver,
    Verdict,
    other_model,
)
from ._conversion import plain_from_config
from ._replacing import check_handover
from ._saving import SavedScheduler
from ._source import source_config
from ._swap import format_needed

__all__ = ["FlickerSolverScheduler"]

logger = logging.getLogger(__name__)

_BUNDLED = Path(__file__).parents[1] / "bundled"
_BUNDLED_FITS = {"cifar10": "cifar10-fits", "google/ddpm-cifar10-32": "ddpm-cifar10-32-fit"}
_USUAL_STEPS = 10


class FlickerSolverScheduler(SavedScheduler, SolverScheduler):
    """A deterministic few-step solver with its own weights for each band of frequency. `fit` makes one.

    Each step is x' = w₀ n + w₁ D + Σⱼ wⱼ₊₁ ΔDⱼ + w₅ (x_first − n), in each DCT mode. D is the predicted image, ΔDⱼ its
    last three changes, and n the noise that leads from D to x. The grid and the weights of any run are derived from
    the model's profile when they are first needed.

    Args:
        solver_fit: What `fit` found.
        **source: The config of the scheduler that the model came with. It stays in this one's, for pipelines to read
            and for swapping back.
    """

    # Saved pipelines name a component by its module, so moving this file must not change that name.
    __module__ = "flicker_diffusers"
    has_compatibles = True

    def __init__(self, solver_fit: Mapping[str, Any] | None = None, **source: Any) -> None:
        if solver_fit is None:
            raise ValueError(
                "A FlickerSolverScheduler is fitted to one model, and this config holds no fit. Make one with "
                "FlickerSolverScheduler.fit(pipe, ...)."
            )
        plain = plain_from_config(source)
        self._plain_config = plain.config
        self.process = plain.process
        self.noise = plain.noise
        self.start = plain.start
        self._fit = Fit(FitRecord.from_config(solver_fit), self.process)
        self.register_to_config(**source, **{FIT_KEY: solver_fit})
        self._seal(format_needed(named_config(self)))
        self._warned: set[str] = set()
        self._stand_in: Solver | None = None
        self._is_unserved = False
        self._begin(plain.timesteps.tolist(), None)
        self.num_inference_steps = None

    def __getattribute__(self, name: str) -> Any:
        # A pipeline asks a new part for its module before it lets go of the old one. It gives no other notice.
        if name == "__module__" and (handover := Handover.find()):
            self.check_handover(handover)
        return super().__getattribute__(name)

    def check_handover(self, handover: Handover) -> None:
        """Internal: refuse to replace a scheduler of another process. A fit of format 4 does not know its model."""
        if self._fit.record.profile is not None:
            check_handover(handover, self.process, self._fit.record.conditions.weights)

    @classmethod
    def fit(
        cls,
        pipeline: Pipeline,
        num_inference_steps: int | Sequence[int] | None = None,
        *,
        max_evaluations: int = 1000,
        max_batch_size: int | None = None,
        show_progress: bool = True,
        **call: Any,
    ) -> "FlickerSolverScheduler":
        """Measure a pipeline's model once, with no data and no gradients. The result serves every step count.

        The pipeline and torch's random state stay as they were.

        Args:
            pipeline: Any pipeline that generates from noise.
            num_inference_steps: Counts to refine on the real network, and to judge against the best stock solver on
                new starts. Where the fit does not win, the scheduler steps as that solver does.
            max_evaluations: The network evaluations of one image that the measurement may take. Guidance counts
                twice. Each of `num_inference_steps` takes about as many again.
            max_batch_size: The most images in one call. By default as many as `call` asks for.
            show_progress: False hides the progress bar and the verdicts.
            **call: The pipeline's own arguments, as in an ordinary call. Each start gets another of the prompts. A
                `generator` chooses the starts, and is unchanged.

        Returns:
            A scheduler for `pipeline.scheduler`.

        Raises:
            ValueError: The weights are distilled or of a kind that is not served, or the call edits an image.
            FloatingPointError: The model's own trajectories are not finite.
        """
        source = source_config(pipeline)
        plain = plain_from_config(source)
        driven = DrivenScheduler(source, plain.process, plain.start)
        counts = [] if num_inference_steps is None else num_inference_steps
        record = measure(pipeline, driven, counts, call, max_evaluations, max_batch_size, show_progress)
        if isinstance(pipeline.scheduler, cls):
            works_in_sigmas = pipeline.scheduler._fit.record.conditions.works_in_sigmas
            record = replace(record, conditions=replace(record.conditions, works_in_sigmas=works_in_sigmas))
        for table in record.tables.values():
            if not table.verdict.wins:
                logger.warning("%s", table.verdict)
            elif show_progress:
                print(table.verdict, file=sys.stderr)
        scheduler = cls(record.to_config(), **source)
        # A stock scheduler that is made from this one keeps its own default spacing, as it did before the fit.
        if "timestep_spacing" in pipeline.scheduler.config.get("_use_default_values", ()):
            scheduler.register_to_config(_use_default_values=["timestep_spacing"])
        return scheduler

    @classmethod
    def from_bundled(cls, model: str = "cifar10") -> "FlickerSolverScheduler":
        """A ready fit. `from_pretrained` finds any other by its Hub id.

        Args:
            model: "google/ddpm-cifar10-32", or "cifar10" for `FlickerDDPMPipeline.from_bundled()` at guidance 2.

        Returns:
            The scheduler.

        Raises:
            ValueError: No fit for that model ships with the package.
        """
        check_choice("bundled fit", model, _BUNDLED_FITS)
        return cls.from_pretrained(_BUNDLED / _BUNDLED_FITS[model])

    @classmethod
    def from_config(cls, config: Any = None, return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """Build from the config of a fitted scheduler, or of another that was made from one.

        Args:
            config: It must hold a fit.
            return_unused_kwargs: Also return `kwargs`.
            **kwargs: None is taken, since a fit holds for the settings that it was made with.

        Returns:
            The scheduler, or that and `kwargs`.

        Raises:
            ValueError: The config holds no fit, a damaged one, one of a newer format, or one of another schedule.
            TypeError: `kwargs` were given.
        """
        if kwargs and not return_unused_kwargs:
            raise TypeError(f"A fitted solver's settings are fixed, but got {', '.join(kwargs)}. Fit a new one.")
        source = explicit_config(config, cls.__name__)
        scheduler = cls(**{key: value for key, value in source.items() if not key.startswith("_")})
        return (scheduler, kwargs) if return_unused_kwargs else scheduler

    @property
    def verdicts(self) -> Mapping[int, Verdict]:
        """For any count, how the fit compares with the best stock solver. Printing one gives a sentence."""
        return self._fit.verdicts

    @property
    def default_steps(self) -> int:
        """The largest count that was run, or else 10."""
        return max(self._fit.record.tables, default=min(_USUAL_STEPS, len(self)))

    def serves(self, num_inference_steps: int) -> bool:
        """Whether the fit has a solver for a count. One of format 4 has those that it was made for.

        Args:
            num_inference_steps: The number of network calls.

        Returns:
            False if a run of that length gets plain second-order steps.
        """
        return self._fit.serves(num_inference_steps)

    def _warn_once(self, case: str, steps: str = "plain second-order multistep steps") -> None:
        if case not in self._warned:
            self._warned.add(case)
            warnings.warn(
                f"This FlickerSolverScheduler was not fitted for {case}. It takes {steps} there, which need more "
                "calls than those of a fit.",
                stacklevel=4,
            )

    def _own_grid(self, count: int | None, timesteps: Any, sigmas: Any, mu: float | None) -> list[float]:
        """That of the model's own scheduler."""
        plain: Any = plain_from_config(self._plain_config)
        if self.process.prediction != "flow":
            plain.set_timesteps(count, timesteps=timesteps, sigmas=sigmas)
        else:
            plain.set_timesteps(count, timesteps=timesteps if sigmas is None else None, sigmas=sigmas, mu=mu)
        return [timestep for timestep in plain.timesteps.tolist() if self.process.level(timestep).noise > 0]

    def _choose(
        self,
        caller: Caller,
        networks: list[torch.nn.Module],
        count: int | None,
        own_grid: Callable[[], list[float]],
        is_part: bool,
    ) -> list[float]:
        """The grid of a run, which is `own_grid()` for no `count`, and whether the fit is to serve it."""
        weights = compare_weights(self._fit.record.conditions.weights, networks)
        if weights == "other" and not caller.hands_over:
            raise other_model("the pipeline's network has other layers or weights")
        self._stand_in = None
        self._is_unserved = weights != "same" or caller.counts_steps
        is_whole = count is not None and not is_part and not caller.counts_steps and self.serves(count)
        is_white = caller.pipeline is not None and not caller.colors_its_start
        spends_a_call = self.process.noise is not None and is_white
        if count is not None and is_whole and weights == "changed" and not spends_a_call:
            setting = next(iter(self._fit.stock_forecasts(count)))
            self._warn_once("these weights, which a LoRA or a fine-tune has changed a lot", f"the steps of {setting}")
            self._stand_in = setting.solver(self.process, count)
            return self._stand_in.timesteps
        if self._is_unserved:
            self._warn_once("a control that acts on some steps alone" if caller.counts_steps else "these weights")
        if count is not None and is_whole and not self._is_unserved:
            return self._fit.grid(count, spends_a_call)
        return own_grid()

    def set_timesteps(
        self,
        num_inference_steps: int | None = None,
        device: str | torch.device | None = None,
        timesteps: Sequence[float] | None = None,
        sigmas: Sequence[float] | None = None,
        mu: float | None = None,
    ) -> None:
        """Begin a run. A whole run gets the fit's best grid, and an edit or a hand-over the model's own.

        Args:
            num_inference_steps: The number of network calls.
            device: Where to keep `timesteps`.
            timesteps: A descending grid of your own.
            sigmas: The same as noise levels. The even ones that Flux always passes stand for their number.
            mu: A flow's shift for this size. A fitted grid does not use it.

        Raises:
            ValueError: No count and no grid was given, the grid is off the schedule, or the calling pipeline's network
                is not the fitted one.
        """
        count = num_inference_steps
        if timesteps is None and sigmas is None:
            check_count("num_inference_steps", count)
        else:
            is_even = self.process.prediction == "flow" and sigmas is not None and _is_even(sigmas)
            count = len(sigmas) if sigmas is not None and is_even else None
        caller = Caller.find()
        own_grid = partial(self._own_grid, num_inference_steps, timesteps, sigmas, mu)
        grid = self._choose(caller, denoisers(caller.pipeline), count, own_grid, caller.slices_grid)
        unshift = self._shift(mu) if timesteps is not None and sigmas is not None else 1.0
        self._begin(grid, device, unshift, caller.hands_over and self._fit.record.conditions.works_in_sigmas)

    def solver_for(
        self, network: torch.nn.Module, count: int | None, own_grid: list[float], is_edit: bool, shape: tuple[int, ...]
    ) -> Solver:
        """Internal: for `FlickerDDPMPipeline`, which runs a solver by itself."""
        private = copy.copy(self)
        grid = private._choose(Caller(), [network], count, own_grid.copy, is_edit)
        return private._solver_on(grid, Caller(), shape, not is_edit, not is_edit)

    def _solver_on(
        self, grid: list[float], caller: Caller, shape: tuple[int, ...], from_noise: bool, may_enter: bool
    ) -> Solver:
        if self._stand_in is not None and self._stand_in.timesteps == grid:
            return self._stand_in
        layout = layout_like(self._fit.record.layout, caller, shape)
        solver = None
        if layout is None:
            self._warn_once(f"latents of the shape {shape}")
        elif not self._is_unserved and (solver := self._fit.solver(grid, layout, from_noise, may_enter)) is None:
            self._warn_once(f"this run of {counted(len(grid), 'step')}" if from_noise else "editing an image")
        return solver or AncestralSolver(self.process, grid, "none", second_order=True)

    def _solver_from(self, index: int, sample: torch.Tensor, may_enter: bool) -> Solver:
        caller = Caller.find()
        grid = self._grid[index:]
        from_noise = index == 0 and not self._is_edit and not caller.has("denoising_start")
        solver_on = partial(self._solver_on, caller=caller, shape=tuple(sample.shape[1:]), from_noise=from_noise)
        if not from_noise or caller.colors_its_start:
            if from_noise and grid[1:2] == grid[:1]:  # a call that was set aside for the start, which needs none
                return RecoloringSolver(solver_on(grid[1:], may_enter=True), grid[0], False)
            return solver_on(grid, may_enter=may_enter and from_noise)
        white = is_stock_start(self.process, self.start, self.process.level(grid[0]), sample)
        is_worth_a_call = self.process.noise is not None or not self.serves(len(grid))
        if len(grid) > 1 and is_worth_a_call and bool(white.any()):
            return RecoloringSolver(solver_on(grid[1:], may_enter=True).with_start(self.start), grid[0], white)
        return solver_on(grid, may_enter=may_enter)

    def _after_first(self, solver: Solver, sample: torch.Tensor, step: Step, dtype: torch.dtype) -> Solver:
        """A plain loop has no network to compare, and no network shows its prediction type. Its answers do."""
        is_fitted_size = isinstance(solver, TabledSolver) and solver.basis.layout == self._fit.record.layout
        if not is_fitted_size or self._is_edit or self._begin_index or Caller.find().has("denoising_start"):
            return solver
        if self._fit.knows_answer(solver.timesteps[0], sample, step.clean, precision(dtype, sample.device)):
            return solver
        self._warn_once("this call, whose first answer is unlike any of the fit's")
        return AncestralSolver(self.process, solver.timesteps, "none", second_order=True)


def _is_even(sigmas: Sequence[float]) -> bool:
    """Whether they run in equal steps from pure noise to the last step's length or less."""
    if len(sigmas) == 0 or sigmas[-1] > 1.001 / len(sigmas):
        return False
    return np.allclose(sigmas, np.linspace(1, sigmas[-1], len(sigmas)), atol=1.5e-3)

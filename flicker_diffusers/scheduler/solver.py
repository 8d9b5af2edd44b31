"""`FlickerSolverScheduler`: diffusers' scheduler interface on a solver that was fitted to one model."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import ConfigMixin, DiffusionPipeline, SchedulerMixin
from diffusers.schedulers.scheduling_ddpm import DDPMSchedulerOutput

from .._io.configs import explicit_config
from .._validation import check_count, counted
from ..noise import Generators
from ..process import ForwardProcess, grids
from ..process.reverse import StepRule
from ..solvers import FIT_KEY, SolverFits, Verdict
from ._conversion import plain_from_config
from ._saving import SavedScheduler
from ._solver_run import SolverRun

__all__ = ["FlickerSolverScheduler"]

_FORMAT = 4
_BUNDLED = Path(__file__).parents[1] / "bundled" / "cifar10-fits"


class FlickerSolverScheduler(SavedScheduler, SchedulerMixin, ConfigMixin):
    """A deterministic few-step solver with its own weights for each band of frequency. `fit` makes one.

    Each step is x' = w₀ n + w₁ D + Σⱼ wⱼ₊₁ ΔDⱼ + w₅ (x_first − n) + c, in each DCT mode. D is the predicted image,
    ΔDⱼ its last three changes, and n the noise that leads from D to x. A step count that was not fitted, a grid of
    your own and the editing of an image get DPM-Solver++'s second-order step, and one warning.

    Args:
        solver_fit: What `fit` found.
        **source: The config of the scheduler that the model came with. It stays in this one's, for pipelines to read
            and for swapping back.
    """

    # Saved pipelines name a component by its module, so moving this file must not change that name.
    __module__ = "flicker_diffusers"
    order = 1
    init_noise_sigma = 1.0
    has_compatibles = True

    def __init__(self, solver_fit: Mapping[str, Any] | None = None, **source: Any) -> None:
        if solver_fit is None:
            raise ValueError(
                "A FlickerSolverScheduler is fitted to one model, and this config holds no fit. Make one with "
                "FlickerSolverScheduler.fit(pipe, num_inference_steps=5, ...)."
            )
        self.fits = SolverFits.from_config(solver_fit)
        self._plain = plain_from_config(source)
        self.register_to_config(**source, **{FIT_KEY: solver_fit})
        self._seal(_FORMAT)
        self.noise = self._plain.noise
        self.start = self._plain.start
        self.start_is_colored = False
        self._warned: set[str] = set()
        self._begin(self._plain.timesteps.tolist(), None)
        self.num_inference_steps: int | None = None

    @classmethod
    def fit(
        cls,
        pipeline: DiffusionPipeline,
        num_inference_steps: int | Sequence[int],
        *,
        max_evaluations: int = 3000,
        show_progress: bool = True,
        **call: Any,
    ) -> "FlickerSolverScheduler":
        """Fit a solver to a pipeline's own converged trajectories, by least squares, with no data and no gradients.

        The fit is then judged against the best stock solver, on other starts. Where it does not win, the scheduler
        steps as that solver does. The pipeline and torch's random state stay as they were.

        Args:
            pipeline: Any pipeline that generates from noise.
            num_inference_steps: One count, or several, which share their trajectories.
            max_evaluations: The network evaluations of one image that each count may take. Guidance counts twice.
            show_progress: False hides the progress bar and the verdicts.
            **call: The pipeline's own arguments, as in an ordinary call. No call is larger than that one. Of a long
                list of prompts, some are fitted and others judge. A `generator` chooses the starts, and is unchanged.

        Returns:
            A scheduler for `pipeline.scheduler`.

        Raises:
            ValueError: The weights are distilled or of a kind that is not served, or the call edits an image.
            FloatingPointError: The model's own trajectories are not finite.
        """
        from ..calibration.solver import fit_solver

        return cls(**fit_solver(pipeline, num_inference_steps, call, max_evaluations, show_progress))

    @classmethod
    def from_bundled(cls) -> "FlickerSolverScheduler":
        """The fits for `FlickerDDPMPipeline.from_bundled()`, at its guidance of 2.

        Returns:
            A scheduler for 3, 4, 5, 6 and 8 steps.
        """
        return cls.from_pretrained(_BUNDLED)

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
            ValueError: The config holds no fit, a damaged one, or one of a newer format.
            TypeError: `kwargs` were given.
        """
        if kwargs and not return_unused_kwargs:
            raise TypeError(f"A fitted solver's settings are fixed, but got {', '.join(kwargs)}. Fit a new one.")
        source = explicit_config(config, cls.__name__)
        scheduler = cls(**{key: value for key, value in source.items() if not key.startswith("_")})
        return (scheduler, kwargs) if return_unused_kwargs else scheduler

    def __len__(self) -> int:
        return self.config.num_train_timesteps

    @property
    def verdicts(self) -> dict[int, Verdict]:
        """For each fitted count, how the fit did against the best stock solver. Printing one gives a sentence."""
        return {calls: fit.verdict for calls, fit in self.fits.by_calls.items()}

    @property
    def process(self) -> ForwardProcess:
        """The forward process that the config describes."""
        return self._plain.process

    @property
    def step_rule(self) -> StepRule:
        """The step of a run that the fit does not serve."""
        return StepRule(self.process, "none", second_order=True)

    @property
    def alphas_cumprod(self) -> torch.Tensor:
        """A DDPM's ᾱ, which some pipelines read."""
        return self._plain.alphas_cumprod

    @property
    def step_index(self) -> int | None:
        """The place on the grid of the next step, once a run has begun."""
        return self._run.index

    @property
    def begin_index(self) -> int | None:
        """The place at which the run begins, where the pipeline has set it."""
        return self._run.begin_index

    def serves(self, num_inference_steps: int) -> bool:
        """Whether a count was fitted.

        Args:
            num_inference_steps: The number of network calls.

        Returns:
            False if a run of that length gets the plain multistep steps.
        """
        return num_inference_steps in self.fits.by_calls

    def warn_unfitted(self, case: str) -> None:
        """Say, once for each case, that the fit does not serve it.

        Args:
            case: What was asked for.
        """
        if case not in self._warned:
            self._warned.add(case)
            counts = ", ".join(map(str, self.fits.by_calls))
            warnings.warn(
                f"This FlickerSolverScheduler was fitted for whole runs from noise with num_inference_steps={counts}, "
                f"not for {case}. It takes plain second-order multistep steps there, which need more calls.",
                stacklevel=3,
            )

    def set_timesteps(
        self,
        num_inference_steps: int | None = None,
        device: str | torch.device | None = None,
        timesteps: Sequence[float] | None = None,
        sigmas: Sequence[float] | None = None,
        mu: float | None = None,
    ) -> None:
        """Begin a run.

        Args:
            num_inference_steps: The number of network calls.
            device: Where to keep `timesteps`.
            timesteps: A descending grid of your own.
            sigmas: The same as noise levels. The even ones that Flux always passes stand for their number.
            mu: A flow's shift for this size. A fitted grid does not use it.

        Raises:
            ValueError: No count and no grid was given, or the grid is off the schedule.
        """
        is_flow = self.process.prediction == "flow"
        count = num_inference_steps
        is_own_grid = timesteps is not None or sigmas is not None
        if is_flow and timesteps is None and sigmas is not None and _is_even(sigmas):
            count = len(sigmas)
            is_own_grid = False
        if not is_own_grid:
            check_count("num_inference_steps", count)

        if not is_own_grid and count in self.fits.by_calls:
            grid = self.fits.by_calls[count].timesteps
            self._begin([grid[0], *grid] if self.fits.colors_start else grid, count, device)
            return
        options: dict[str, Any] = {"timesteps": timesteps, "sigmas": sigmas}
        if is_flow:
            options["mu"] = mu
        self._plain.set_timesteps(num_inference_steps, **options)
        self.warn_unfitted("a grid of your own" if is_own_grid else counted(int(count or 0), "step"))
        self._begin([t for t in self._plain.timesteps.tolist() if self.process.level(t).noise > 0], None, device)

    def _begin(self, grid: list[float], fitted_count: int | None, device: str | torch.device | None = None) -> None:
        is_flow = self.process.prediction == "flow"
        self.timesteps = torch.tensor(grid, dtype=torch.float32 if is_flow else torch.int64, device=device)
        self.num_inference_steps = len(grid)
        levels = map(self.process.level, grid)
        self.sigmas = torch.tensor([*(level.noise if is_flow else level.sigma for level in levels), 0], device="cpu")
        self._run = SolverRun(self.step_rule, grid, self.fits, fitted_count, self.start)

    def set_begin_index(self, begin_index: int = 0) -> None:
        """Begin in mid-grid, as image-to-image pipelines do.

        Args:
            begin_index: The place of the first step.
        """
        self._run.begin_index = begin_index

    def scale_model_input(self, sample: torch.Tensor, timestep: Any = None) -> torch.Tensor:
        """The network's input. Before the first call, this takes the fitted step that needs no call.

        Args:
            sample: x_t.
            timestep: Unused.

        Returns:
            A tensor with the shape and dtype of `sample`.
        """
        return self._run.network_input(sample)

    def add_noise(self, original_samples: torch.Tensor, noise: torch.Tensor, timesteps: torch.Tensor) -> torch.Tensor:
        """x_t = a x₀ + b L ε. The run is then taken to edit an image.

        Args:
            original_samples: x₀, (N, C, *grid).
            noise: Standard white ε, of the same shape.
            timesteps: One, or (N,).

        Returns:
            x_t, with the dtype of x₀.
        """
        self._run.is_edit = True
        return self.process.add_noise(original_samples, noise, timesteps)

    def scale_noise(self, sample: torch.Tensor, timestep: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        """`add_noise`, under the name that flow pipelines call.

        Args:
            sample: x₀.
            timestep: One, or (N,).
            noise: Standard white ε.

        Returns:
            x_t, with the dtype of x₀.
        """
        return self.add_noise(sample, noise, timestep)

    def step(
        self,
        model_output: torch.Tensor,
        timestep: float | torch.Tensor,
        sample: torch.Tensor,
        generator: Generators = None,
        return_dict: bool = True,
    ) -> DDPMSchedulerOutput | tuple[torch.Tensor, torch.Tensor]:
        """One step down the grid. The steps of a run come in order.

        Args:
            model_output: The network's output for `sample`. A learned variance is dropped.
            timestep: One from `timesteps`.
            sample: x_t, in the pipeline's own layout.
            generator: Unused, since nothing is random.
            return_dict: False gives a tuple.

        Returns:
            `prev_sample` and the predicted image `pred_original_sample`, each with the shape and dtype of `sample`.

        Raises:
            ValueError: `set_timesteps` was not called, the shapes differ, or the timestep is not on the grid.
            FloatingPointError: The result is NaN or infinite.
        """
        if self.num_inference_steps is None:
            raise ValueError("Call set_timesteps(num_inference_steps) before step.")
        run = self._run
        result, clean = run.step(model_output, grids.flat_tensor(timestep)[0], sample, self.start_is_colored)
        if run.unfitted_case is not None:
            self.warn_unfitted(run.unfitted_case)
        return DDPMSchedulerOutput(prev_sample=result, pred_original_sample=clean) if return_dict else (result, clean)


def _is_even(sigmas: Sequence[float]) -> bool:
    return len(sigmas) > 0 and np.allclose(sigmas, np.linspace(1, 0, len(sigmas), endpoint=False))

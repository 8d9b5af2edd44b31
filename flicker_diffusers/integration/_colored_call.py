"""One call of a stock pipeline on colored weights: every white noise in it becomes L ε.

The network, the solver, masks and callbacks all keep working on the true latents. A deterministic step is linear, so
it needs nothing. The rest is the start, the noising of an image, and a stochastic step's fresh noise.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..noise import ColoredNoiseGenerator, SavedStart, working_dtype
from ..process import ForwardProcess, Level
from ..process.kriging import Kriging
from ..process.schedules import StraightSchedule
from ..process.start import MeasuredStart
from ..scheduler import FlickerSolverScheduler, OwnScheduler, is_colored, is_flow, plain_scheduler
from ..solvers import Ladder
from ._habits import denoisers, latents_among
from ._latents import Latents
from ._wrapping import ColoredDraws, PendingCall, shadowed, wrapped

_NOISE_OPTIONS = ("eta", "method", "spectrum", "high_frequency_boost", "ndim", "strength", "offset")


def check_same_noise(scheduler: Any, noise: ColoredNoiseGenerator) -> None:
    """A scheduler's config may describe the weights' noise too."""
    if not is_colored(scheduler.config):
        return
    described = _plain(scheduler).noise
    for option in _NOISE_OPTIONS:
        if described.config[option] != noise.config[option]:
            raise ValueError(
                f"The config of this {type(scheduler).__name__} describes noise with {option}="
                f"{described.config[option]!r}, but apply_colored_noise got {noise.config[option]!r}. Pass the noise "
                "that the weights were trained on."
            )


def _plain(scheduler: Any) -> Any:
    return scheduler if isinstance(scheduler, OwnScheduler | FlickerSolverScheduler) else plain_scheduler(scheduler)


def _white_twin(scheduler: OwnScheduler) -> OwnScheduler:
    """The same step with plain white draws, which are colored here as any other scheduler's."""
    white: dict[str, Any] = {
        "noise_eta": None,
        "noise_spectrum": None,
        "noise_high_frequency_boost": 0.0,
        "predict_white_noise": False,
    }
    if not is_flow(scheduler.config):
        white["measured_start"] = False
    return scheduler.from_config(scheduler.config, second_order=scheduler.step_rule.second_order, **white)


class ColoredCall:
    """Wraps methods of one pipeline and of its scheduler, for as long as `active` lasts."""

    def __init__(self, pipeline: Any, noise: ColoredNoiseGenerator) -> None:
        given = pipeline.scheduler
        check_same_noise(given, noise)
        self._pipeline = pipeline
        self._noise = noise
        self._scheduler = _white_twin(given) if isinstance(given, OwnScheduler) else given
        self._is_fitted = isinstance(given, FlickerSolverScheduler)
        # A fitted scheduler whose own config is colored noises an image, and reads an output, by itself.
        self._colors_itself = self._is_fitted and is_colored(given.config)
        has_white_output = is_colored(given.config) and given.config.get("predict_white_noise")
        self._white_output = _plain(given).process if has_white_output and not self._is_fitted else None
        self._start = noise.start
        if self._start is None and given.config.get("start_moments") and given.config.get("measured_start"):
            self._start = SavedStart.from_text(given.config["start_moments"])
        self._process = ForwardProcess(StraightSchedule(1), noise, "flow")  # for its noise alone
        self.latents = Latents(pipeline, noise.config.ndim)
        self.find_start: Callable[[torch.Tensor], torch.Tensor] = lambda network_input: network_input
        self.find_mask: Callable[[], torch.Tensor | None] = lambda: None
        self._has_started = False
        self._stepped: torch.Tensor | None = None

    @contextmanager
    def active(self) -> Iterator[None]:
        pipeline = self._pipeline
        scheduler = self._scheduler
        with ExitStack() as stack:
            enter = stack.enter_context
            enter(shadowed(pipeline, "scheduler", scheduler))
            enter(wrapped(pipeline, "prepare_mask_latents", self._prepare_mask))
            enter(wrapped(scheduler, "step", self._step))
            enter(wrapped(scheduler, "add_noise", self._add_noise))
            if self._is_fitted:  # its scale_noise calls its add_noise
                enter(shadowed(scheduler, "start_is_colored", True))
            else:
                enter(wrapped(scheduler, "scale_noise", self._add_noise))
            if hasattr(pipeline, "prepare_latents"):
                enter(wrapped(pipeline, "prepare_latents", self._prepare_latents))
            else:
                enter(wrapped(scheduler, "scale_model_input", self._scale_model_input))
                for network in denoisers(pipeline):
                    enter(network.register_forward_pre_hook(self._before_network, with_kwargs=True))
            yield

    def _before_network(self, _: torch.nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._start_in_place(latents_among(args, kwargs))

    def _scale_model_input(self, call: PendingCall) -> torch.Tensor:
        self._start_in_place(call.arguments["sample"])
        return call()

    def _colorize(self, white: torch.Tensor) -> torch.Tensor:
        return self.latents.map(self._noise.colorize, white)

    def _first_level(self) -> tuple[Level, float] | None:
        """The level of the start, and the latents' scale over the network's input. None if no signal is left."""
        scheduler = self._scheduler
        if is_flow(scheduler.config) or not hasattr(scheduler, "alphas_cumprod"):
            return None
        if self._is_fitted:
            return scheduler.process.level(Ladder(scheduler.process).timesteps[-1]), 1.0
        alpha_bars = scheduler.alphas_cumprod.cpu().numpy()
        alpha_bar = float(np.interp(float(scheduler.timesteps[0]), np.arange(len(alpha_bars)), alpha_bars))
        works_in_sigmas = float(scheduler.init_noise_sigma) != 1
        return Level.from_alpha_bar(alpha_bar), math.hypot(float(scheduler.sigmas[0]), 1) if works_in_sigmas else 1.0

    def _started(self, latents: torch.Tensor) -> torch.Tensor:
        """The right start, from the pipeline's white one."""
        self._has_started = True
        if (
            self._colors_itself
            and self._scheduler.config.predict_white_noise
            and latents.ndim < self._noise.config.ndim + 2
        ):
            raise ValueError("A fitted solver cannot read a white output on packed latents. Use a stock solver.")
        first = None if self._start is None else self._first_level()
        if self._start is None or first is None:
            return self._colorize(latents)
        level, scale = first
        start = self._start

        def measured(grid: torch.Tensor) -> torch.Tensor:
            white = grid.to(working_dtype(grid.dtype)) / float(self._scheduler.init_noise_sigma)
            moments = start.moments_for(tuple(white.shape[1:]))
            return scale * MeasuredStart(self._process, moments, level, white).from_white(white)

        return self.latents.map(measured, latents)

    def _is_waiting_for_a_start(self) -> bool:
        return not self._has_started and not getattr(self._scheduler, "begin_index", None)

    def _start_in_place(self, given: torch.Tensor) -> None:
        """Without `prepare_latents`, the start is first seen on its way to the network, and is changed there."""
        if not self._is_waiting_for_a_start():
            return
        start = self.find_start(given)
        start.copy_(self._started(start))
        if start is not given:
            given.copy_(start)

    def _prepare_latents(self, call: PendingCall) -> Any:
        self.latents.find_size = lambda: (call.arguments.get("height"), call.arguments.get("width"))
        prepared = call()
        if not self._is_waiting_for_a_start() or call.arguments.get("add_noise") is False:
            return prepared
        if isinstance(prepared, tuple):
            return (self._started(prepared[0]), *prepared[1:])
        return self._started(prepared)

    def _prepare_mask(self, call: PendingCall) -> Any:
        prepared = call()
        self.find_mask = lambda: prepared[0]
        return prepared

    def _add_noise(self, call: PendingCall) -> torch.Tensor:
        self._has_started = True
        if not self._colors_itself:
            call.arguments["noise"] = self._colorize(call.arguments["noise"])
        noisy = call()
        mask = self.find_mask()
        if self._stepped is not None and mask is not None and noisy.shape[1:] == self._stepped.shape[1:]:
            self._close_seam(self._stepped, noisy, mask)
        return noisy

    def _close_seam(self, stepped: torch.Tensor, known: torch.Tensor, mask: torch.Tensor) -> None:
        """Inpainting is about to paste `known` around the hole. Move the hole as its noise moves with that.

        Colored noise is smooth, so the network would take the jump at the border for an edge of the image.
        """
        hole = self.latents.to_grid(mask[: len(stepped)].expand_as(stepped)) > 0.5
        kriging = Kriging(self._process, hole)
        jump = (known - stepped).to(working_dtype(stepped.dtype))
        stepped.add_(self.latents.map(lambda grid: kriging.spread(grid) * hole, jump).to(stepped.dtype))

    def _as_colored_output(self, process: ForwardProcess, call: PendingCall) -> torch.Tensor:
        output = call.arguments["model_output"]
        if process.prediction == "epsilon":
            return self._colorize(output)
        sample = self.latents.to_grid(call.arguments["sample"]).float()
        level = process.level(float(call.arguments["timestep"]))
        plain = replace(process, white_output=False)

        def converted(grid: torch.Tensor) -> torch.Tensor:
            return plain.output_from_clean(process.clean_from_output(grid.float(), sample, level), sample, level)

        return self.latents.map(converted, output)

    def _step(self, call: PendingCall) -> Any:
        if self._white_output is not None:
            call.arguments["model_output"] = self._as_colored_output(self._white_output, call)
        with ColoredDraws(call.arguments["sample"].shape, self._colorize):
            result = call()
        self._stepped = result[0]
        return result

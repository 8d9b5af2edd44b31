"""One call of a stock pipeline on colored weights: every white noise in it becomes L ε.

The network, the solver, masks and callbacks all keep working on the true latents. A deterministic step is linear, so
it needs nothing. The rest is the start, the noising of an image, and a stochastic step's fresh noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..integration import Caller, SolverScheduler, layout_of
from ..networks import NoiseRecord
from ..noise import FACTOR_OPTIONS, ColoredNoiseGenerator, Layout, Start, prompt_condition, working_dtype
from ..process import ForwardProcess, Level
from ..process.angles import top_timestep
from ..process.kriging import Kriging
from ..process.schedules import StraightSchedule
from ..process.start import from_white
from ..scheduler import OwnScheduler, is_colored, is_flow, plain_scheduler
from ._routing import ColoredDraws, PendingCall, stock_class


def check_same_noise(scheduler: Any, noise: ColoredNoiseGenerator) -> None:
    """A scheduler's config may describe the weights' noise too."""
    if not is_colored(scheduler.config):
        return
    described = plain_scheduler(scheduler).noise
    assert described is not None
    for option in FACTOR_OPTIONS:
        if described.config[option] != noise.config[option]:
            raise ValueError(
                f"The config of this {type(scheduler).__name__} describes noise with {option}="
                f"{described.config[option]!r}, but the network's noise has {noise.config[option]!r}. Use the "
                "noise that the weights were trained on."
            )


def _white_twin(scheduler: OwnScheduler) -> OwnScheduler:
    """The same steps with plain white draws, which are colored here as any other scheduler's."""
    white: dict[str, Any] = {
        "noise_eta": None,
        "noise_spectrum": None,
        "noise_high_frequency_boost": 0.0,
        "predict_white_noise": False,
        "second_order": scheduler.solver([]).second_order,
    }
    if not is_flow(scheduler.config):
        white["measured_start"] = False
    twin = stock_class(scheduler).from_config(scheduler.config, **white)
    twin.timesteps = scheduler.timesteps
    if is_flow(scheduler.config):
        twin.sigmas = scheduler.sigmas
        twin.set_begin_index(scheduler.begin_index)
    return twin


class ColoredCall:
    """The state of one call. Each of its public methods stands in for the pipeline's or the scheduler's own."""

    def __init__(self, caller: Caller, record: NoiseRecord) -> None:
        assert caller.pipeline is not None
        scheduler = caller.pipeline.scheduler
        config = scheduler.config
        check_same_noise(scheduler, record.noise)
        self._pipeline = caller.pipeline
        self._noise = record.noise
        self._process = ForwardProcess(StraightSchedule(1), record.noise, "flow")  # for its noise alone
        # A fitted scheduler whose own config is colored noises an image, and reads an output, by itself.
        self._colors_itself = isinstance(scheduler, SolverScheduler) and is_colored(config)
        self._white_output = None
        if not self._colors_itself and (record.white_output or (is_colored(config) and config.predict_white_noise)):
            self._white_output = replace(plain_scheduler(scheduler).process, noise=record.noise, white_output=True)
        self._start = record.noise.start
        if self._start is None and config.get("start_moments") and config.get("measured_start"):
            self._start = Start.from_text(config["start_moments"])
        self.has_started = False
        self._white_start: tuple[torch.Tensor, torch.Tensor] | None = None
        self._twin: OwnScheduler | None = None
        self._stepped: torch.Tensor | None = None

    def _layout(self, x: torch.Tensor) -> Layout:
        layout = layout_of(Caller.find(), tuple(x.shape[1:]))
        ndim = self._noise.config.ndim
        if layout.kind == "flat" or (len(layout.size) != ndim and (ndim, len(layout.size)) != (2, 3)):
            raise ValueError(
                f"The latents of {type(self._pipeline).__name__}, of shape {tuple(x.shape)}, cannot be laid out for "
                f"noise over {ndim} axes."
            )
        if self._colors_itself and self._pipeline.scheduler.config.predict_white_noise and layout.kind != "grid":
            raise ValueError("A fitted solver cannot read a white output on packed latents. Use a stock solver.")
        return layout

    def _on_grid(self, function: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
        """Apply a function of (batch, channels, *grid), and keep the layout and the dtype of `x`."""
        layout = self._layout(x)
        return layout.restore(function(layout.arrange(x))).to(x.dtype)

    def _colorize(self, white: torch.Tensor) -> torch.Tensor:
        return self._on_grid(self._noise.colorize, white)

    def _stepper(self, scheduler: Any) -> Any:
        if not isinstance(scheduler, OwnScheduler):
            return None
        if self._twin is None or self._twin.timesteps is not scheduler.timesteps:
            self._twin = _white_twin(scheduler)
        return self._twin

    def _first_level(self) -> tuple[Level, float] | None:
        """The level of the start, and the latents' scale over the network's input. None if no signal is left."""
        scheduler = self._pipeline.scheduler
        if is_flow(scheduler.config) or not hasattr(scheduler, "alphas_cumprod"):
            return None
        if isinstance(scheduler, SolverScheduler):
            return scheduler.process.level(top_timestep(scheduler.process)), scheduler.init_noise_sigma
        alpha_bars = scheduler.alphas_cumprod.cpu().numpy()
        alpha_bar = float(np.interp(float(scheduler.timesteps[0]), np.arange(len(alpha_bars)), alpha_bars))
        works_in_sigmas = float(scheduler.init_noise_sigma) != 1
        return Level.from_alpha_bar(alpha_bar), math.hypot(float(scheduler.sigmas[0]), 1) if works_in_sigmas else 1.0

    def _started(self, latents: torch.Tensor) -> torch.Tensor:
        """The right start, from the pipeline's white one."""
        self.has_started = True
        first = None if self._start is None else self._first_level()
        if self._start is None or first is None:
            return self._colorize(latents)
        level, scale = first
        embeddings = Caller.find().arguments.get("prompt_embeds")
        # Under guidance, some pipelines have put the negative prompts in front by now.
        start = self._start.given(None if embeddings is None else prompt_condition(embeddings[-len(latents) :]))

        def measured(grid: torch.Tensor) -> torch.Tensor:
            white = grid.to(working_dtype(grid.dtype)) / float(self._pipeline.scheduler.init_noise_sigma)
            return scale * from_white(self._process, start, level, white)

        return self._on_grid(measured, latents)

    def _is_waiting_for_a_start(self) -> bool:
        is_mid_grid = getattr(self._pipeline.scheduler, "begin_index", None)
        return not (self.has_started or is_mid_grid or Caller.find().has("denoising_start"))

    def start_in_place(self, given: torch.Tensor) -> None:
        """Where `prepare_latents` was not seen, the start is changed on its way to the network."""
        if not self._is_waiting_for_a_start():
            return
        latents = Caller.find().arguments.get("latents")
        if not isinstance(latents, torch.Tensor) or len(given) % len(latents):
            latents = given
        white = latents.clone()
        self._white_start = (latents, white)
        latents.copy_(self._started(white))
        if given.data_ptr() != latents.data_ptr():  # a copy, perhaps scaled, doubled for guidance, or with more in it
            part: Any = (slice(None), *map(slice, latents.shape[1:]))
            scale = given[part][: len(white)].float().norm() / white.float().norm()
            given[part] = torch.cat([scale * latents] * (len(given) // len(latents)))

    def scale_model_input(self, call: PendingCall) -> torch.Tensor:
        self.start_in_place(call.arguments["sample"])
        return call()

    def prepare_latents(self, call: PendingCall) -> Any:
        prepared = call()
        if not self._is_waiting_for_a_start():
            return prepared
        if isinstance(prepared, tuple):
            return (self._started(prepared[0]), *prepared[1:])
        return self._started(prepared)

    def add_noise(self, call: PendingCall) -> torch.Tensor:
        self.has_started = True
        if not self._colors_itself:
            call.arguments["noise"] = self._colorize(call.arguments["noise"])
        twin = self._stepper(call.owner)
        noisy = call() if twin is None else call.on(twin)
        mask = Caller.find().arguments.get("mask")
        stepped = self._stepped
        if stepped is not None and isinstance(mask, torch.Tensor) and noisy.shape[1:] == stepped.shape[1:]:
            self._close_seam(stepped, noisy, mask)
        return noisy

    def scale_noise(self, call: PendingCall) -> torch.Tensor:
        is_alias = isinstance(call.owner, SolverScheduler)  # of its add_noise
        return call() if is_alias else self.add_noise(call)

    def _close_seam(self, stepped: torch.Tensor, known: torch.Tensor, mask: torch.Tensor) -> None:
        """Inpainting is about to paste `known` around the hole. Move the hole as its noise moves with that.

        Colored noise is smooth, so the network would take the jump at the border for an edge of the image.
        """
        hole = self._layout(stepped).arrange(mask[: len(stepped)].expand_as(stepped)) > 0.5
        kriging = Kriging(self._process, hole)
        jump = (known - stepped).to(working_dtype(stepped.dtype))
        stepped.add_(self._on_grid(lambda grid: kriging.spread(grid) * hole, jump).to(stepped.dtype))
        if self._twin is not None:
            self._twin.continue_from(stepped)

    def _as_colored_output(self, process: ForwardProcess, call: PendingCall) -> torch.Tensor:
        output = call.arguments["model_output"]
        if process.prediction == "epsilon":
            return self._colorize(output)
        sample = self._layout(output).arrange(call.arguments["sample"]).float()
        level = process.level(float(call.arguments["timestep"]))
        plain = replace(process, white_output=False)

        def converted(grid: torch.Tensor) -> torch.Tensor:
            return plain.output_from_clean(process.clean_from_output(grid.float(), sample, level), sample, level)

        return self._on_grid(converted, output)

    def step(self, call: PendingCall) -> Any:
        if self._white_output is not None:
            call.arguments["model_output"] = self._as_colored_output(self._white_output, call)
        if self._white_start is not None:  # that tensor may be the user's own
            latents, white = self._white_start
            call.arguments["sample"] = call.arguments["sample"].clone()
            latents.copy_(white)
            self._white_start = None
        twin = self._stepper(call.owner)
        with ColoredDraws(call.arguments["sample"].shape, self._colorize):
            result = call() if twin is None else call.on(twin)
        self._stepped = result[0]
        return result

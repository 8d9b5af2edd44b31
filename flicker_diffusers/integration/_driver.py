"""`Driver`: scripted calls of a pipeline, which leave it as it was."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from diffusers import DiffusionPipeline

from .._hardware import own_random_state
from ..process import Level
from ..scheduler import colored_start
from ..solvers import Layout
from ._calls import Call
from ._habits import denoisers, latents_among, layout_of
from ._probe import Probe, Script, Visit

__all__ = ["Driver", "Script"]


class Driver:
    """Calls a shallow copy of a pipeline, which shares its networks but has a scheduler and settings of its own.

    Attributes:
        evaluations: How many images the denoisers have been given.
    """

    def __init__(self, pipeline: DiffusionPipeline, source: Mapping[str, Any], on_step: Callable[[], object]) -> None:
        self._original = pipeline
        self._probe = Probe(source)
        self._pipeline = copy.copy(pipeline)
        self._pipeline.scheduler = self._probe
        self._pipeline.set_progress_bar_config(disable=True)
        self._parameters = inspect.signature(pipeline.__call__).parameters
        self._on_step = on_step
        self.process = self._probe.process
        self.evaluations = 0

    @property
    def colors_its_start(self) -> bool:
        """Whether the pipeline starts colored weights from colored noise by itself."""
        return bool(getattr(self._original, "colors_its_start", False))

    def colored(self, white: torch.Tensor, level: Level) -> torch.Tensor:
        """The start that a fitted scheduler makes of a white one."""
        return colored_start(self.process, white, level, self._probe.start)

    def layout(self, shape: tuple[int, ...]) -> Layout:
        return layout_of(self._original, shape)

    @contextmanager
    def session(self) -> Iterator[None]:
        """Count the evaluations, and afterwards restore torch's random state and any offloading."""

        def count(_: torch.nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
            self.evaluations += len(latents_among(arguments, keywords))

        with ExitStack() as stack:
            stack.enter_context(own_random_state(self._original.device))
            stack.enter_context(torch.no_grad())
            stack.callback(self._original.maybe_free_model_hooks)
            for network in denoisers(self._original):
                stack.enter_context(network.register_forward_pre_hook(count, with_kwargs=True))
            yield

    def run(
        self,
        call: Call,
        seed: int,
        timesteps: Sequence[float],
        script: Script,
        enter: Callable[[torch.Tensor], torch.Tensor] | None = None,
    ) -> Visit:
        """One call, which starts from the noise of `seed` and evaluates the network at `timesteps`."""
        visit = Visit(timesteps, script, enter, self._on_step)
        self._probe.visit = visit
        torch.manual_seed(seed)  # for pipelines that draw without their generator
        ours = {"generator": torch.Generator().manual_seed(seed), "output_type": "latent"}
        ours = {name: value for name, value in ours.items() if name in self._parameters}
        self._pipeline(**call.arguments | ours, num_inference_steps=len(timesteps))
        if visit.done != len(timesteps):
            raise ValueError(
                f"This {type(self._original).__name__} took {visit.done} of its {len(timesteps)} steps, but a solver "
                "is fitted to whole runs. Leave out the argument that stops it, such as denoising_end."
            )
        return visit

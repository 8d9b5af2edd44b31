"""`calibrate`: choose the timesteps, then fit the sampler's coefficients by gradient descent through it."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint
from tqdm.auto import tqdm

from .._config import check_count
from .._grids import default_options
from ..data import ImageDataset
from ..pipeline import FlickerDDPMPipeline
from ..sampling._calibrated import CalibratedSampler, Plan, fingerprint, radial_bands
from ..sampling._network import GuidedNetwork
from ..sampling._samplers import Sampler, ancestral
from ..scheduler import FlickerDDPMScheduler
from ._critic import Critic
from ._grids import Levels
from ._moments import measure_moments

__all__ = ["CalibrationResult", "calibrate"]

logger = logging.getLogger(__name__)

_LEARNING_RATE = 0.02
_REAL_IMAGES = 3000
_TRIAL_BATCHES = 4
# Above this many pixels times top-level channels in a batch's calls, activations are recomputed, not kept.
_ACTIVATION_BUDGET = 2**24


@dataclass(frozen=True)
class CalibrationResult:
    timesteps: list[int]
    guidance_scale: float
    loss_before: float
    """The fit's own measure for the uncalibrated sampler. Use `Evaluator` for an independent one."""
    loss_after: float


@contextmanager
def _frozen(unet: Any) -> Iterator[None]:
    trainable, training = [parameter for parameter in unet.parameters() if parameter.requires_grad], unet.training
    unet.requires_grad_(False).eval()
    try:
        yield
    finally:
        unet.train(training)
        for parameter in trainable:
            parameter.requires_grad_(True)


class _Fit:
    def __init__(
        self, pipeline: FlickerDDPMPipeline, dataset: ImageDataset, guidance: float, batch_size: int, seed: int
    ) -> None:
        self.pipeline, self.guidance, self.batch_size, self.seed = pipeline, guidance, batch_size, seed
        self.process, self.device, self.shape = pipeline.scheduler, pipeline._execution_device, dataset.shape
        self.levels, self.moments = Levels(self.process, *self.shape[1:]), measure_moments(dataset)
        self.bands = int(radial_bands(*self.shape[1:]).max()) + 1
        indices = dataset.subset(_REAL_IMAGES)
        network = GuidedNetwork.unlabelled(pipeline.unet, pipeline._classes, self.device)
        real = (
            dataset.read(indices[i : i + batch_size])[0].to(self.device) for i in range(0, len(indices), batch_size)
        )
        self.critic = Critic(network, self.levels.nearest(0.02 / self.levels.detail), real)

    def sampler(self, timesteps: list[int], corrections: torch.Tensor | None = None) -> CalibratedSampler:
        if corrections is None:
            corrections = torch.zeros(len(timesteps), 4, self.shape[0], self.bands)
        return CalibratedSampler(self.process, Plan(timesteps, self.moments, corrections))

    def draw(self, sampler: Sampler, generator: torch.Generator) -> torch.Tensor:
        classes, unet = self.pipeline._classes, self.pipeline.unet
        labels = (
            torch.randint(len(classes.names), (self.batch_size,), generator=generator).tolist()
            if classes.names
            else None
        )
        network = GuidedNetwork(unet, classes, labels, self.guidance, self.device)
        load = len(sampler.timesteps) * self.batch_size * math.prod(self.shape[1:]) * unet.config.block_out_channels[0]
        recompute = torch.is_grad_enabled() and load > _ACTIVATION_BUDGET
        state = sampler.start(torch.randn(self.batch_size, *self.shape, generator=generator).to(self.device))
        for index, timestep in enumerate(sampler.timesteps.tolist()):
            inputs = sampler.network_input(state, index)
            output = (
                checkpoint(network, inputs, timestep, use_reentrant=False) if recompute else network(inputs, timestep)
            )
            state = sampler.advance(output, index, state, generator)
        return sampler.to_pixels(state)

    @torch.no_grad()
    def trial(self, sampler: Sampler) -> float:
        """The loss on noise that is the same in every trial, and that the descent never sees."""
        generator = torch.Generator().manual_seed(self.seed + 1)
        return float(self.critic(self.draw(sampler, generator) for _ in range(_TRIAL_BATCHES)).nan_to_num(math.inf))

    @torch.enable_grad()
    def descend(self, timesteps: list[int], iterations: int) -> torch.Tensor:
        # A correction is the sum of a shared part and parts by color, by band and by both, so that
        # what the modes have in common is learnt first.
        sizes = {(1, 1): 1.0, (self.shape[0], 1): 0.5, (1, self.bands): 0.5, (self.shape[0], self.bands): 0.3}
        parts = [torch.zeros(len(timesteps), 4, *size, requires_grad=True) for size in sizes]

        def corrections() -> torch.Tensor:
            weighted = [part * weight for part, weight in zip(parts, sizes.values(), strict=True)]
            return sum(weighted, torch.zeros(self.shape[0], self.bands))

        # More steps compound each correction, so each moves less.
        optimizer = torch.optim.Adam(parts, _LEARNING_RATE * min(1, math.sqrt(5 / len(timesteps))), betas=(0.8, 0.95))
        decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, iterations)
        generator = torch.Generator().manual_seed(self.seed)
        for _ in tqdm(range(iterations), f"Calibrating {len(timesteps)} steps", leave=False):
            loss = self.critic([self.draw(self.sampler(timesteps, corrections()), generator)])
            optimizer.zero_grad()
            loss.backward()
            if not torch.nn.utils.clip_grad_norm_(parts, 1.0).isfinite():
                raise FloatingPointError(
                    "Calibration met a non-finite gradient. Load the model in float32 or bfloat16."
                )
            optimizer.step()
            decay.step()
        return corrections().detach()


def calibrate(
    pipeline: FlickerDDPMPipeline,
    dataset: ImageDataset,
    num_inference_steps: int,
    *,
    guidance_scale: float | None = None,
    iterations: int = 80,
    batch_size: int = 48,
    seed: int = 0,
) -> CalibrationResult:
    """Fit a sampler for this number of steps, and store it in `pipeline`, which then uses it by default.

    It works for colored and for white weights. `dataset` should be the training images. `guidance_scale`
    should be the one that you will sample with, and defaults to the one that the trainer recorded.
    """
    check_count("The number of steps", num_inference_steps)
    check_count("iterations", iterations)
    check_count("batch_size", batch_size, least=2)
    check_count(f"The number of images in {dataset.name}", len(dataset), least=8)
    pipeline._check_scheduler()
    process = pipeline.scheduler
    if not isinstance(process, FlickerDDPMScheduler):
        raise ValueError(
            f"A calibration replaces the solver, but this pipeline has a {type(process).__name__}. First set "
            "pipe.scheduler = FlickerDDPMScheduler.from_config(pipe.scheduler.config)."
        )
    if num_inference_steps > (most := sum(level > 0 for level in process._levels[:-1])):
        raise ValueError(f"Cannot calibrate {num_inference_steps} steps on a schedule of {most}. Try 5 or 10.")
    if dataset.shape != pipeline._image_shape:
        raise ValueError(
            f"The model makes images of shape {pipeline._image_shape}, but {dataset.name} has {dataset.shape}. "
            "Use its own data set, at its resolution."
        )
    guidance = default_options(pipeline)["guidance_scale"] if guidance_scale is None else guidance_scale
    with _frozen(pipeline.unet):
        fit = _Fit(pipeline, dataset, guidance, batch_size, seed)
        before = fit.trial(ancestral(process, num_inference_steps, None))
        timesteps = fit.levels.search(num_inference_steps, lambda grid: fit.trial(fit.sampler(list(grid))))
        sampler = fit.sampler(timesteps, fit.descend(timesteps, iterations))
        after = fit.trial(sampler)
    if after >= before:
        logger.warning(
            "The calibration did not improve its own measure (%.4f, from %.4f). Try more iterations or a larger "
            "batch, or sample with use_calibration=False.",
            *(after, before),
        )
    saved = sampler.plan.to_config(fingerprint=fingerprint(process, dataset.shape), guidance_scale=guidance)
    pipeline.register_to_config(calibrations={**(pipeline.config.calibrations or {}), str(num_inference_steps): saved})
    return CalibrationResult(timesteps, guidance, before, after)

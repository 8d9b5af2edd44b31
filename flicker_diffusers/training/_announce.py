"""What a run says at its start: the data, the network, the noise, and how long it will take."""

import logging
import math
import time
from pathlib import Path

from ._batches import Batches
from ._learner import Learner

logger = logging.getLogger(__name__)

_SLOW_ON_CPU = 10_000_000  # parameters


def _seconds_per_image(learner: Learner, batches: Batches, count: int | None) -> float:
    images, labels, seed = batches[0]
    with learner.accelerator.no_sync(learner.model):
        for _ in range(2):  # the first pass warms up
            start = time.perf_counter()
            loss = learner.loss((images[:count], labels[:count], seed))
            loss.backward()
            loss.item()
    learner.unet.zero_grad()
    return (time.perf_counter() - start) / len(images[:count])


def _span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"


def announce(learner: Learner, batches: Batches, class_names: list[str], total: int, checkpoint: Path | None) -> None:
    settings, scheduler, accelerator = learner.settings, learner.scheduler, learner.accelerator
    dataset, eta, level = batches.dataset, scheduler.config.noise_eta, float(scheduler.alphas_cumprod[-1])
    size = sum(parameter.numel() for parameter in learner.parameters.values())
    classes = f"{len(class_names)} classes" if class_names else "unconditional"
    noise = "measured spectrum" if settings.measured_spectrum else "white" if eta is None else f"eta = {eta}"
    logger.info(
        f"Data: {len(dataset):,} images of {'x'.join(map(str, dataset.shape))}, {classes}.\n"
        f"Network: {size / 1e6:.2f}M parameters on {accelerator.device.type}, mixed precision "
        f"{accelerator.mixed_precision}. {total:,} updates of {learner.images_per_step} images.\n"
        f"Noise: {noise}, T = {len(scheduler)}. Signal level at the last step: alpha_bar = {level:.2g}."
    )
    if checkpoint is not None:
        logger.info("Resuming from %s.", checkpoint)
    if scheduler.noise is None and level > 0.01:
        logger.warning(
            "With white noise, %.0f%% of the signal's amplitude is left at the last step, but sampling starts "
            "from none. Raise --ddpm_num_steps or --ddpm_beta_end, or use colored noise.",
            100 * math.sqrt(level),
        )
    slow = accelerator.device.type == "cpu" and size > _SLOW_ON_CPU
    if slow or settings.dry_run:
        images = max(0, total - learner.step) * learner.images_per_step / accelerator.num_processes
        span = _span(images * _seconds_per_image(learner, batches, 4 if slow else None))
        advice = " On a CPU, use --preset small or --preset tiny." * slow
        logger.log(logging.WARNING if slow else logging.INFO, "This run will take about %s.%s", span, advice)

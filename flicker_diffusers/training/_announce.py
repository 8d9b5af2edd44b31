"""What a run says at its start: the network, the objective, and how long it will take."""

import logging
import time
from pathlib import Path

from ._batches import Batches
from ._learner import Learner

logger = logging.getLogger(__name__)

_SLOW_ON_CPU = 10_000_000  # parameters


def _seconds_per_image(learner: Learner, batches: Batches, count: int | None) -> float:
    images, labels, seed = batches[0]
    for _ in range(2):  # the first pass warms up
        start = time.perf_counter()
        for move in learner.moves([(images[:count], labels[:count], seed)]):
            with learner.accelerator.no_sync(move.trainee.model):
                loss = move.losses[0]()
                loss.backward()
                loss.item()
            move.trainee.network.zero_grad()
    return (time.perf_counter() - start) / len(images[:count])


def _span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"


def announce(learner: Learner, batches: Batches, checkpoint: Path | None) -> None:
    settings, objective, accelerator = learner.settings, learner.objective, learner.accelerator
    size = sum(parameter.numel() for parameter in learner.unet.parameters())
    classes = f"{len(objective.class_names)} classes" if objective.class_names else "unconditional"
    logger.info(
        f"Network: {size / 1e6:.2f}M parameters, {classes}, on {accelerator.device.type}, mixed precision "
        f"{accelerator.mixed_precision}. {learner.total:,} updates of {learner.images_per_step} images."
    )
    objective.announce(learner.total, learner.images_per_step)
    if checkpoint is not None:
        logger.info("Resuming from %s.", checkpoint)
    slow = accelerator.device.type == "cpu" and size > _SLOW_ON_CPU
    if slow or settings.dry_run:
        images = max(0, learner.total - learner.step) * learner.images_per_step / accelerator.num_processes
        span = _span(images * _seconds_per_image(learner, batches, 4 if slow else None))
        advice = " On a CPU, use --preset small or --preset tiny." * slow
        logger.log(logging.WARNING if slow else logging.INFO, "This run will take about %s.%s", span, advice)

"""`flicker-diffusers train`."""

import torch

from ..training import TrainingSettings, train
from ..training.loop import TrainingResult


def exit_status(result: TrainingResult) -> int:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    return 128 + result.stopped_by if result.stopped_by else 0


def run(settings: TrainingSettings) -> int:
    return exit_status(train(settings))

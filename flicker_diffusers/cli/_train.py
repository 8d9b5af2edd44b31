"""`flicker-diffusers train`."""

from collections.abc import Sequence

import torch

from ..training import TrainingResult, TrainingSettings, train
from ._common import parse


def parse_settings(arguments: Sequence[str]) -> TrainingSettings:
    """Flags override the preset, so a first pass finds the flags that choose the defaults."""
    first = parse(TrainingSettings, "train", [a for a in arguments if a not in ("-h", "--help")])
    defaults = TrainingSettings.from_preset(
        first.preset,
        pretrained_model_name_or_path=first.pretrained_model_name_or_path,
        process=first.process,
        prediction_type=first.prediction_type,
    )
    return parse(TrainingSettings, "train", arguments, defaults)


def exit_status(result: TrainingResult) -> int:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    return 128 + result.stopped_by if result.stopped_by else 0


def run(arguments: Sequence[str]) -> int:
    return exit_status(train(parse_settings(arguments)))

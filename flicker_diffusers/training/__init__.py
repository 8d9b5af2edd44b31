"""The trainer: `train(TrainingSettings.from_preset("tiny", dataset_name="dead-leaves"))`, and `distill`."""

from typing import TYPE_CHECKING

from .. import _lazy
from .settings import DistillationSettings, TrainingSettings

if TYPE_CHECKING:
    from .run import TrainingResult, distill, train

__all__ = ["DistillationSettings", "TrainingResult", "TrainingSettings", "distill", "train"]

__getattr__, __dir__ = _lazy.exports(__name__, dict.fromkeys(("TrainingResult", "distill", "train"), ".run"))

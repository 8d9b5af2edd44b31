"""The trainer: `train(TrainingSettings.from_preset("tiny", dataset_name="dead-leaves"))`, and `distill`."""

from .run import TrainingResult, distill, train
from .settings import DistillationSettings, TrainingSettings

__all__ = ["DistillationSettings", "TrainingResult", "TrainingSettings", "distill", "train"]

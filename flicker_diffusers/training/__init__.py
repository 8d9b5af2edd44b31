"""The trainer: `train(TrainingSettings.from_preset("tiny", dataset_name="dead-leaves"))`."""

from .run import TrainingResult, train
from .settings import TrainingSettings

__all__ = ["TrainingResult", "TrainingSettings", "train"]

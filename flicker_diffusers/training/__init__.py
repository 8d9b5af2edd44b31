"""The trainer: `train(TrainingSettings.from_preset("tiny", dataset_name="dead-leaves"))`, and `distill`.

Internally, `denoising` and `distillation` are two objectives on one `loop`. `presets` has the recipes, `config_file`
a run's settings as TOML, and `model_data` finds the data that a model was trained on.
"""

from typing import TYPE_CHECKING

from .. import _lazy
from .settings import DistillationSettings, TrainingSettings

if TYPE_CHECKING:
    from .run import TrainingResult, distill, train

__all__ = ["DistillationSettings", "TrainingResult", "TrainingSettings", "distill", "train"]

__getattr__, __dir__ = _lazy.exports(__name__, dict.fromkeys(("TrainingResult", "distill", "train"), ".run"))

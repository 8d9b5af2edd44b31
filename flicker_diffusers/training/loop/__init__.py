"""The loop that `train` and `distill` share: batches, updates, checkpoints and reports.

A `Run` executes an `Objective`, which describes each update as the `Move`s of its `Trainee`s.
"""

from ._batches import Batch, Batches, stream
from ._learner import Learner
from ._muon import Muon
from ._objective import MAIN, Move, RateCurve
from ._run import Run, TrainingResult
from ._runtime import autocaster, has_native_bf16
from ._trainee import Trainee

__all__ = [
    "MAIN",
    "Batch",
    "Batches",
    "Learner",
    "Move",
    "Muon",
    "RateCurve",
    "Run",
    "Trainee",
    "TrainingResult",
    "autocaster",
    "has_native_bf16",
    "stream",
]

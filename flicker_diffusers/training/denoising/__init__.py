"""The objective of `train`, `Denoising`, with the network and the scheduler that its settings describe."""

from ._model import build_scheduler
from ._networks import new_network
from ._objective import Denoising

__all__ = ["Denoising", "build_scheduler", "new_network"]

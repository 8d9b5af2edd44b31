"""The objective of `train`, `Denoising`, with the network and the scheduler that its settings describe."""

from ._model import build_scheduler, default_noise_strength
from ._networks import new_network
from ._objective import Denoising

__all__ = ["Denoising", "build_scheduler", "default_noise_strength", "new_network"]

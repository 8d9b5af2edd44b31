"""The forward process x_t = a x₀ + b L ε, as an immutable object. Get one from `scheduler.process`.

Its internal modules serve the schedulers and the samplers: `schedules` gives the levels (a, b), `grids` the timesteps
to stop at, `reverse` a step between two levels, `start` the first sample, `clipping` the limits on an image, and
`checks` those on tensors.
"""

from .forward import ForwardProcess
from .schedules import Level

__all__ = ["ForwardProcess", "Level"]

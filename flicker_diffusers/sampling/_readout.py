"""How the student of a teacher that predicts noise turns its output into an image.

The plain x̂₀ multiplies the network's error by σ times the noise's deviation, in each mode. That is far more than the
data's own deviation in the fine and the chromatic modes, which fill with speckle. In the coarsest mode it is so large
that one update of the weights shifts the image's color. A teacher's later steps repair both; a student has none.
"""

import torch

from ..process.start import MeasuredStart


def shaped_image(plain: torch.Tensor, sample: torch.Tensor, gaussian: MeasuredStart, limit: float) -> torch.Tensor:
    """Where Gaussian data would take `sample`, plus what the network's `plain` x̂₀ adds to the Gaussian one.

    In each mode, the network's gain is the deviation that x₀ has given the sample, but no more than `limit`.
    """
    level = gaussian.level
    ratio = gaussian.data_over_noise
    scale = gaussian.scale
    centred = gaussian.to_modes(sample) - level.signal * gaussian.data_mean
    transport = ratio.sqrt() / scale  # the probability-flow map, which gives every mode the data's variance
    correlation = level.signal * transport
    departure = gaussian.to_modes(plain) - gaussian.data_mean - correlation * transport * centred
    plain_gain = level.noise / level.signal * gaussian.process.mode_variances(sample).sqrt()
    damping = torch.minimum(correlation, limit / plain_gain)
    return gaussian.to_pixels(gaussian.data_mean + transport * centred + damping * departure)

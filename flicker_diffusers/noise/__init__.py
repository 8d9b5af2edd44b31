"""The noise covariance Σ = L Lᵀ and its factors. Nothing here knows about timesteps.

`ColoredNoiseGenerator` applies L. Beside it are the DCT, in which Σ is nearly diagonal, draws of white noise,
and the moments of the data, which travel with the noise.
"""

from ._dct import dct, idct, without_autocast
from ._kernel import Kernel, kernel_table
from ._moments import MOMENT_IMAGES, DataMoments, SavedStart, half_octaves, measure_moments
from .generator import (
    AXES,
    ColoredNoiseGenerator,
    Generators,
    check_floating,
    check_generators,
    check_ndim,
    check_strength,
    size_text,
    white_noise,
    working_dtype,
)

__all__ = [
    "AXES",
    "MOMENT_IMAGES",
    "ColoredNoiseGenerator",
    "DataMoments",
    "Generators",
    "Kernel",
    "SavedStart",
    "check_floating",
    "check_generators",
    "check_ndim",
    "check_strength",
    "dct",
    "half_octaves",
    "idct",
    "kernel_table",
    "measure_moments",
    "size_text",
    "white_noise",
    "without_autocast",
    "working_dtype",
]

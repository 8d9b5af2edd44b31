"""The noise covariance Σ = L Lᵀ and its factors. Nothing here knows about timesteps.

`ColoredNoiseGenerator` applies L. Beside it are the DCT, in which Σ is nearly diagonal, and draws of white noise.
"""

from ._dct import dct, idct, without_autocast
from ._kernel import kernel_table
from .generator import (
    AXES,
    ColoredNoiseGenerator,
    Generators,
    check_floating,
    check_generators,
    check_ndim,
    size_text,
    white_noise,
    working_dtype,
)

__all__ = [
    "AXES",
    "ColoredNoiseGenerator",
    "Generators",
    "check_floating",
    "check_generators",
    "check_ndim",
    "dct",
    "idct",
    "kernel_table",
    "size_text",
    "white_noise",
    "without_autocast",
    "working_dtype",
]

"""The noise covariance Σ = L Lᵀ and its factors. Nothing here knows about timesteps.

`ColoredNoiseGenerator` applies L. Beside it are the `Basis` of DCT modes, in which Σ is nearly diagonal, and the
`Start`: the moments of the data, which travel with the noise.
"""

from ._basis import Basis, Layout, corner, frequency_bands
from ._conditioning import by_class, by_prompt
from ._dct import dct, idct, without_autocast
from ._kernel import Kernel, kernel_table
from ._lora import NoRecordError
from ._start import MOMENT_IMAGES, Start, prompt_condition
from .generator import (
    AXES,
    FACTOR_OPTIONS,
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
    "FACTOR_OPTIONS",
    "MOMENT_IMAGES",
    "Basis",
    "ColoredNoiseGenerator",
    "Generators",
    "Kernel",
    "Layout",
    "NoRecordError",
    "Start",
    "by_class",
    "by_prompt",
    "check_floating",
    "check_generators",
    "check_ndim",
    "check_strength",
    "corner",
    "dct",
    "frequency_bands",
    "idct",
    "kernel_table",
    "prompt_condition",
    "size_text",
    "white_noise",
    "without_autocast",
    "working_dtype",
]

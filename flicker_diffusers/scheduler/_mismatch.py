"""Signs, in one network call, that the weights were not trained on a scheduler's colored noise.

They look at DCT modes, in which the noise has the variance m, and give one value for each image.
"""

import torch

from ..noise import dct
from ..process import ForwardProcess, Level

# Fitting weights reach 1, and up to 1.3 under heavy guidance. White ones on another schedule reach about 2.
_LARGEST_NOISE_SHARE = 1.4
_FEWEST_WEAK_VALUES = 32
_STRONG_VARIANCE = 4.0
# Data in [-1, 1], and scaled latents, have at most this variance.
_DATA_VARIANCE = 1.0
# Thousands of values make the least excess significant, so it must also be large.
_MARGIN = 2.0
_CHANCE = 1e-3


def _weak(values: torch.Tensor, variances: torch.Tensor) -> torch.Tensor:
    """(N, values): the half of the modes that has the least noise. Guidance has little effect there."""
    return (dct(values) * (variances <= variances.median())).flatten(1)


def _dot(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    return (left * right).sum(1)


def found_in_start(process: ForwardProcess, output: torch.Tensor, start: torch.Tensor, level: Level) -> torch.Tensor:
    """The share of a white start's weak modes that the network takes for noise.

    White weights on their own schedule find all of it. Weights of the full kernel never saw so much there, and find
    about half. Untrained ones find none.
    """
    variances = process.mode_variances(start)
    if_all_noise = _weak(process.output_from_clean(torch.zeros_like(start), start, level), variances)
    return _dot(_weak(output, variances), if_all_noise) / _dot(if_all_noise, if_all_noise)


def removes_too_much(image: torch.Tensor, sample: torch.Tensor, variances: torch.Tensor) -> torch.Tensor:
    """Whether the network finds far more noise in the weak modes than its input holds.

    White weights do so where they expect less noise at this timestep, or scale their input up to white noise's power.

    Args:
        image: a x̂₀, the part of `sample` that the network takes for the image.
        sample: Its input.
        variances: m.
    """
    given = _weak(sample, variances)
    noise = _weak(sample - image, variances)
    is_enough = given.shape[1] >= 2 * _FEWEST_WEAK_VALUES
    return (_dot(noise, given) > _LARGEST_NOISE_SHARE * _dot(given, given)) & is_enough


def keeps_too_much(
    image: torch.Tensor, sample: torch.Tensor, drawn: torch.Tensor, level: Level, variances: torch.Tensor
) -> torch.Tensor:
    """Whether the network takes more of the strong modes' noise for the image than any data could justify.

    A denoiser keeps the share S / (S + σ² m) of a mode in which the data has the variance S. Weights that expect
    m = 1 therefore seem to know data with m times too much. Guidance fills the same modes, of the image and in time
    of the sample. So the share is read along the noise that the scheduler drew, which owes nothing to the prompt.

    Args:
        image: a x̂₀, the part of `sample` that the network takes for the image.
        sample: Its input.
        drawn: The part of `sample` that the scheduler drew as noise.
        level: The level of `sample`.
        variances: m.
    """
    is_strong = variances >= _STRONG_VARIANCE
    image, sample, drawn = ((dct(part) * is_strong / variances.sqrt()).flatten(1) for part in (image, sample, drawn))
    noise_variance = level.sigma**2 * (variances * is_strong).mean()

    def excess(data_variance: float) -> torch.Tensor:
        return image - sample * data_variance / (data_variance + noise_variance)

    is_large = _dot(excess(_MARGIN * _DATA_VARIANCE), drawn) > 0
    # A random direction among k values comes within this angle of a given one at most so often.
    count = is_strong.float().mean() * sample.shape[1]
    cosine = torch.cosine_similarity(excess(_DATA_VARIANCE), drawn).clamp(0, 1)
    chance = (1 - cosine**2) ** ((count - 1) / 2) / 2
    return is_large & (chance < _CHANCE)

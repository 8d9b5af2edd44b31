"""Notices weights that were trained on white noise under a scheduler that gives them colored noise."""

import warnings

import torch

from ..noise import dct
from ..process import ForwardProcess
from ..process.reverse import Step

# It looks at the modes in which colored noise has at least this variance, at levels where it outweighs the signal.
_STRONG_VARIANCE = 4.0
_SIGMAS = (0.7, 6.0)
_MOST_STEPS = 4
# Pictures have about 0.25 in those modes. Data in [-1, 1], and scaled latents, have at most 1 in all modes together.
_LARGEST_DATA_VARIANCE = 0.85
# Untrained weights find no noise in a white start, and are left alone.
_LEAST_LIKENESS = 0.3


class WhiteWeightsWatch:
    """In a mode, a denoiser takes the share g = b² m / (a² S + b² m) of its input for noise.

    That gives the data's variance S, if the noise's m is right. Weights that expect m = 1 seem to know data with m
    times too much. The sums stay on the device until the last step.

    Attributes:
        is_settled: There is nothing to find out: one run was judged, or the config came with the weights.
    """

    def __init__(self, scheduler_name: str) -> None:
        self._name = scheduler_name
        self.is_settled = False
        self._likeness: torch.Tensor | None = None
        self._variances: list[torch.Tensor] = []

    def see(
        self, process: ForwardProcess, step: Step, output: torch.Tensor, sample: torch.Tensor, is_first: bool
    ) -> None:
        if self.is_settled or process.noise is None or torch.compiler.is_compiling() or sample.is_meta:
            return
        sample = sample.detach().to(step.clean.dtype)
        output = output.detach().to(step.clean.dtype)
        if is_first and step.void is not None:  # only a stock loop's white start counts
            self._variances = []
            self._likeness = step.void.float().mean() * torch.cosine_similarity(output.flatten(), sample.flatten(), 0)
        elif self._likeness is not None and len(self._variances) < _MOST_STEPS:
            is_telling = _SIGMAS[0] < step.before.sigma < _SIGMAS[1]
            if is_telling:
                self._variances.append(_implied_variance(process, step, output, sample))
        if step.after.noise == 0 and self._likeness is not None and self._variances:
            self._judge(float(self._likeness), float(torch.stack(self._variances).median()))

    def _judge(self, likeness: float, variance: float) -> None:
        self.is_settled = True
        if likeness > _LEAST_LIKENESS and variance > _LARGEST_DATA_VARIANCE:
            warnings.warn(
                f"This {self._name} describes colored noise, but the network answers as if it was trained on white "
                "noise, which ruins the images. Load the pipeline again, and swap with "
                f"pipe.scheduler = {self._name}.from_config(pipe.scheduler.config).",
                stacklevel=2,
            )


def _implied_variance(process: ForwardProcess, step: Step, output: torch.Tensor, sample: torch.Tensor) -> torch.Tensor:
    """Of one value of the data, from the strong modes alone."""
    level = step.before
    variances = process.mode_variances(sample)
    is_strong = variances >= _STRONG_VARIANCE
    modes = dct(sample)
    weights = modes * is_strong / variances
    as_image = dct(level.signal * process.clean_from_output(output, sample, level))
    share = (1 - (weights * as_image).sum() / (weights * modes).sum()).clamp(min=1e-3)
    return (1 / share - 1) * level.sigma**2 * (variances * is_strong).mean()

"""The arithmetic of one reverse step. Noise levels are Python floats, so nothing waits for a device."""

import math
from dataclasses import dataclass

import torch

from ..noise._dct import dct2, idct2


@dataclass(frozen=True)
class Transition:
    """A step from the signal level ᾱ (`now`) to ᾱ' (`then`)."""

    now: float
    then: float

    @property
    def beta(self) -> float:
        return 1 - self.now / self.then

    @property
    def posterior_variance(self) -> float:
        return self.beta * (1 - self.then) / (1 - self.now)

    def posterior_mean(self, clean: torch.Tensor, sample: torch.Tensor) -> torch.Tensor:
        """E[x' | x, x₀]. It does not depend on Σ."""
        from_clean = math.sqrt(self.then) * self.beta / (1 - self.now)
        from_sample = math.sqrt(1 - self.beta) * (1 - self.then) / (1 - self.now)
        return (sample * from_sample).add_(clean, alpha=from_clean)

    def deviation(self, variance_type: str, predicted: torch.Tensor | None) -> float | torch.Tensor:
        """The scale of the fresh noise. A learned type without a prediction (DiT drops it) is the small one."""
        if predicted is None:
            return math.sqrt(self.beta if variance_type.startswith("fixed_large") else self.posterior_variance)
        if variance_type == "learned":
            return predicted.sqrt()
        share = (predicted + 1) / 2
        return (self.beta**share * self.posterior_variance ** (1 - share)).sqrt()


def clean_from_output(kind: str, output: torch.Tensor, sample: torch.Tensor, level: float) -> torch.Tensor:
    """x̂₀ from a prediction of the noise, the sample or the velocity."""
    if kind == "sample":
        return output
    if kind == "epsilon":
        return sample.sub(output, alpha=math.sqrt(1 - level)) / math.sqrt(level)
    return (sample * math.sqrt(level)).sub_(output, alpha=math.sqrt(1 - level))


def output_from_clean(kind: str, clean: torch.Tensor, sample: torch.Tensor, level: float) -> torch.Tensor:
    """The inverse of `clean_from_output`."""
    if kind == "sample":
        return clean
    if kind == "epsilon":
        return sample.sub(clean, alpha=math.sqrt(level)) / math.sqrt(1 - level)
    return (sample * math.sqrt(level) - clean) / math.sqrt(1 - level)


def spectral_step(
    step: Transition, clean: torch.Tensor, sample: torch.Tensor, white: torch.Tensor, variances: torch.Tensor
) -> torch.Tensor:
    """A step for weights trained on white noise, with colored fresh noise and unchanged marginals.

    DCT mode k keeps the share (1 − β̃/(1 − ᾱ'))^w of its noise variance and redraws the rest, with
    w = min(1, m(k)). So w = 1 is DDPM and w = 0 is DDIM.
    """
    kept = max(0.0, 1 - step.beta / (1 - step.now)) ** variances.clamp(max=1)
    noise = dct2(output_from_clean("epsilon", clean, sample, step.now))
    mixed = idct2(kept.sqrt() * noise + (1 - kept).sqrt() * white)  # the DCT of white noise is white
    return (mixed * math.sqrt(1 - step.then)).add_(clean, alpha=math.sqrt(step.then))


def looks_white(sample: torch.Tensor, variances: torch.Tensor, level: float) -> torch.Tensor:
    """(N, 1, 1, 1): whether each start is likelier under N(0, I) than as a colored x_t.

    A colored x_t is pure noise, or that noise on an image with any amount of fine detail.
    """
    power = dct2(sample).square()

    def cost(variance: torch.Tensor) -> torch.Tensor:
        return (power / variance + variance.log()).sum((1, 2, 3), keepdim=True) / 2

    colored = torch.minimum(cost(variances), cost((1 - level) * variances + level))
    evidence = colored - cost(torch.ones_like(variances))
    # On a grid of a few pixels one image says little, so the rest of the batch breaks near-ties.
    return evidence + (2 * evidence.mean()).clamp(-10, 10) > 0

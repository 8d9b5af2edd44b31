"""One step down the levels, for any forward process. Levels are Python floats, so nothing waits for a device.

Every step is x' = a' D + b' (k n + √(1 − k²) z). D is the predicted image, n the noise that leads from D to x,
and z fresh noise. Any share k keeps the marginal of x'; the rules differ in k.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch

from ..noise import ColoredNoiseGenerator, Generators, check_floating, dct, idct, working_dtype
from .checks import check_like, check_rank
from .forward import ForwardProcess
from .schedules import Level

# The swap redraws mode k at DDPM's rate times max(1, m(k)) to this power.
_COLOR_STRENGTH = 0.1
# Below this ratio of noise to signal, a change in a white network's prediction is mostly its own error.
_FAINTEST_SIGMA = 0.12
# A sample continues the last step if this share of its values is what that step returned. Chance gives far less.
_CONTINUING_SHARE = 0.05


@dataclass(frozen=True)
class Step:
    """A step's result, which is also the history of the next one."""

    sample: torch.Tensor
    clean: torch.Tensor
    before: Level
    after: Level
    void: torch.Tensor | None = None
    """The images whose `clean` is no prediction."""
    carried: float = 0.0
    """The factor on the step's input in `sample`, for a step without a tint."""
    fresh: torch.Tensor | float = 0.0
    """The noise that such a step added."""

    def continued_by(self, sample: torch.Tensor) -> torch.Tensor:
        """Where `sample` is still this result: not in another trajectory, nor where it was edited."""
        same = sample == self.sample.to(sample.dtype)
        shares = same.flatten(1).float().mean(1).view(-1, *[1] * (sample.ndim - 1))
        continued = same & (shares > _CONTINUING_SHARE)
        return continued if self.void is None else continued & ~self.void

    def leads_to(self, level: Level, sample: torch.Tensor) -> bool:
        return (self.after, self.sample.shape, self.sample.device) == (level, sample.shape, sample.device)


def shrinkage(now: Level, then: Level) -> float:
    """The factor by which a step lowers the ratio of noise to signal."""
    return then.sigma / now.sigma if then.signal else 1.0


@dataclass(frozen=True)
class StepRule:
    """How to step.

    Attributes:
        redraw: "posterior" is DDPM's share of fresh noise, "none" is deterministic, and "all" keeps no noise.
        variance_type: DDPM's scale for the fresh noise of a first-order step.
        second_order: Extrapolate the predicted image from the last step's.
        tint: For weights trained on white noise: the modes where this noise is strong are redrawn faster.
    """

    process: ForwardProcess
    redraw: Literal["posterior", "none", "all"] = "posterior"
    variance_type: str = "fixed_small"
    second_order: bool = False
    tint: ColoredNoiseGenerator | None = None

    def __call__(
        self,
        output: torch.Tensor,
        sample: torch.Tensor,
        now: Level,
        then: Level,
        generator: Generators = None,
        last: Step | None = None,
    ) -> Step:
        """Step from `now` to `then`, in float32 or wider."""
        check_rank("sample", sample, self.process.noise or self.tint, self.process.prediction == "flow")
        check_floating("model_output", output)
        given = sample
        sample = sample.to(working_dtype(sample.dtype))
        output = output.to(sample.dtype)
        predicted_variance = None
        if self.variance_type.startswith("learned") and output.shape[1] == 2 * sample.shape[1]:
            output, predicted_variance = output.chunk(2, dim=1)
        check_like("model_output", output, sample)
        clean = self.process.clip(self.process.clean_from_output(output, sample, now))
        return self.from_clean(clean, given, now, then, generator, last, predicted_variance)

    def from_clean(
        self,
        clean: torch.Tensor,
        given: torch.Tensor,
        now: Level,
        then: Level,
        generator: Generators = None,
        last: Step | None = None,
        predicted_variance: torch.Tensor | None = None,
    ) -> Step:
        """The same step, from the image that was predicted for the sample `given`."""
        sample = given.to(clean.dtype)
        if then.noise == 0:
            return Step(clean, clean, now, then)
        target = clean
        is_faint = self.tint is not None and now.sigma < _FAINTEST_SIGMA
        if self.second_order and not is_faint and last is not None and last.leads_to(now, sample):
            trend = torch.where(last.continued_by(given), clean - last.clean, 0)
            target = clean + _extrapolation(last.before, now, then) * trend
        if self.tint is not None:
            return Step(self._tinted(target, sample, now, then, generator), clean, now, then)
        kept = {"posterior": shrinkage(now, then), "none": 1.0, "all": 0.0}[self.redraw]
        carried = kept * then.noise / now.noise
        mean = (sample * carried).add_(target, alpha=then.signal - carried * now.signal)
        if self.redraw == "none":
            return Step(mean, clean, now, then, carried=carried)
        small = then.noise**2 * max(0.0, 1 - kept**2)
        large = small * (now.noise / then.noise) ** 2
        fresh = self._deviation(small, large, predicted_variance) * self.process.draw_noise(sample, generator)
        return Step(mean + fresh, clean, now, then, carried=carried, fresh=fresh)

    def _deviation(self, small: float, large: float, predicted: torch.Tensor | None) -> float | torch.Tensor:
        """The larger variances make up for what a first-order step loses, so the second order has no use for them."""
        if self.second_order:
            return math.sqrt(small)
        if predicted is None:  # also a learned type whose prediction the pipeline dropped, as DiT's does
            return math.sqrt(large if self.variance_type.startswith("fixed_large") else small)
        if self.variance_type == "learned":
            return predicted.sqrt()
        share = (predicted + 1) / 2
        return (large**share * small ** (1 - share)).sqrt()

    def _tinted(
        self, target: torch.Tensor, sample: torch.Tensor, now: Level, then: Level, generator: Generators
    ) -> torch.Tensor:
        assert self.tint is not None
        rates = self.tint.mode_variances_like(sample).clamp(min=1) ** _COLOR_STRENGTH
        kept = min(1.0, shrinkage(now, then)) ** rates
        noise = dct(self.process.noise_from_clean(target, sample, now))
        fresh = self.process.draw_noise(sample, generator)  # white, and so is its DCT
        mixed = idct(kept * noise + (1 - kept**2).sqrt() * fresh)
        return (mixed * then.noise).add_(target, alpha=then.signal)


def _extrapolation(before: Level, now: Level, then: Level) -> float:
    """Half this step over the last one, both in log signal-to-noise ratio."""
    last_shrinkage = shrinkage(before, now)
    if not 0 < last_shrinkage < 1:
        return 0.0
    lengths = math.log(shrinkage(now, then)) / math.log(last_shrinkage)
    # The trend does not last through a far longer step, such as the one that `leading` takes to timestep 0.
    return lengths / 2 if lengths <= 2 else 0.5

"""Whether a fitted sampler is better than its rivals, on images that the fit never saw."""

from dataclasses import dataclass

import numpy as np
import torch

from ..analysis.spectra import ring_power
from ..evaluation.distances import spectrum_error
from .critic import Critic


@dataclass(frozen=True)
class Score:
    value: float
    """Lower is better."""
    error: float
    """The standard error that comes from having few images."""


def _colors_and_power(batches: list[torch.Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """One row an image: the mean of each channel, and the power in each ring."""
    clamped = [batch.clamp(-1, 1).float().cpu() for batch in batches]
    colors = torch.cat([batch.flatten(2).mean(2) for batch in clamped]).numpy()
    return colors, np.concatenate([ring_power(batch) for batch in clamped])


def _standard_error(*sets: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(rows.var(0) / len(rows) for rows in sets))


def score(samples: list[torch.Tensor], held_out: list[torch.Tensor], critic: Critic) -> dict[str, Score]:
    (colors, power) = _colors_and_power(samples)
    (real_colors, real_power) = _colors_and_power(held_out)
    color_gap = np.abs(colors.mean(0) - real_colors.mean(0)).mean()
    relative_power = [rows / (rows.mean(0) + 1e-12) for rows in (power, real_power)]
    return {
        "loss": Score(*critic.between(samples, held_out)),
        "mean color": Score(float(color_gap), float(_standard_error(colors, real_colors).mean())),
        "spectrum": Score(
            spectrum_error(power.mean(0), real_power.mean(0)), float(_standard_error(*relative_power).mean())
        ),
    }


def worse_in(fitted: dict[str, Score], plain: dict[str, Score]) -> list[str]:
    """The measures in which `fitted` is behind by more than a standard error, or not finite."""
    limits = {name: plain[name].value + min(plain[name].error, fitted[name].error) for name in plain}
    return [name for name, limit in limits.items() if not fitted[name].value <= limit]


def losses(fitted: dict[str, Score], rivals: dict[str, dict[str, Score]]) -> list[str]:
    """Where `fitted` loses, in words.

    It may be behind the first rival in no measure. The others it must beat in the loss, which sees the most.
    """
    found = []
    for place, (rival, scores) in enumerate(rivals.items()):
        measures = worse_in(fitted, scores) if place == 0 else []
        if place > 0 and not fitted["loss"].value < scores["loss"].value:
            measures = ["loss"]
        gaps = [f"{name} ({fitted[name].value:.3g} against {scores[name].value:.3g})" for name in measures]
        if gaps:
            found.append(f"{rival} in {' and '.join(gaps)}")
    return found

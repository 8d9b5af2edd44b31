"""Other spectra for a solver to get right too, where a model's own images all have the same.

A network of photographs makes smooth images and busy ones, so its solver has to serve both, and it keeps serving after
a LoRA. A nearly Gaussian model has one spectrum. Least squares would tune large weights to that, which any change of
the model upsets.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..process import ForwardProcess
from ._profile import FINE_BANDS, LinearModel, Nodes, Profile

# Between these linearities the added modes grow to their full weight. They cost accuracy, so others do without.
_VARIED = 0.75
_GAUSSIAN = 0.9
# The powers of the added modes, over that of their cell, and their weight together beside the cell's own.
_FACTORS = 4.0 ** np.array([-3, -2, -1, 1, 2, 3, 4, 5, 6])
_WEIGHT = 0.3


def linearity(profile: Profile) -> float:
    """The share of the images' finest detail that is a multiple of their start."""
    start, image = profile.samples[[0, -1], :, -FINE_BANDS:]
    explained = np.square((start * image).sum(-1)) / (np.square(start).sum(-1) * np.square(image).sum(-1) + 1e-30)
    return float(np.average(explained, weights=profile.shares[:, -FINE_BANDS:]))


class _VariedModel(LinearModel):
    """Each cell's vectors begin with some Gaussian modes, whose trajectories and answers have a closed form."""

    added = len(_FACTORS)

    def __init__(self, process: ForwardProcess, profile: Profile, weight: float) -> None:
        start_power, image_power = np.square(profile.samples[[0, -1]]).sum(-1, keepdims=True) + 1e-30
        self._powers = _FACTORS * image_power / start_power
        levels = [process.level(timestep) for timestep in profile.timesteps.tolist()]
        signals = np.array([*(level.signal for level in levels), 1.0])[:, None, None, None]
        noises = np.array([*(level.noise for level in levels), 0.0])[:, None, None, None]
        variances = signals**2 * self._powers + noises**2
        weights = weight / self.added / _FACTORS.clip(min=1)  # so that the strong ones do not take over
        samples = np.sqrt(weights * start_power * variances / variances[0])
        cleans = (self._responses(signals, noises) * samples)[:-1]
        all_samples = np.concatenate([samples, profile.samples], -1)
        all_cleans = np.concatenate([cleans, profile.cleans], -1)
        super().__init__(process, replace(profile, samples=all_samples, cleans=all_cleans))

    def _responses(self, signals: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return signals * self._powers / (signals**2 * self._powers + noises**2)

    def at(self, grids: Sequence[Sequence[float]]) -> Nodes:
        nodes = super().at(grids)
        responses = np.broadcast_to(nodes.responses, nodes.samples.shape).copy()
        responses[..., : self.added] = self._responses(nodes.signals, nodes.noises)
        return replace(nodes, responses=responses)


def with_variety(model: LinearModel) -> LinearModel:
    need = min(1, (linearity(model.profile) - _VARIED) / (_GAUSSIAN - _VARIED))
    return _VariedModel(model.process, model.profile, _WEIGHT * need**2) if need > 0 else model
